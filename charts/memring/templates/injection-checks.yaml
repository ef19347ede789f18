{{- /* Refuses a pod whose annotations would keep its sidecar from starting, under the policy and the webhook alike. */}}
{{- if .Values.injection.enabled }}
{{- $metadata := include "memring.metadataWith" (list . (dict "name" (include "memring.globalName" .) "namespace" "")) }}
{{- $definition := include "memring.injection" . | fromJson }}
{{- $expected := dict }}
{{- range $name, $rule := $definition.rules }}{{ $_ := set $expected (printf "memring/%s" $name) $rule.expected }}{{ end }}
{{- $threads := `int(variables.setting["threads"])` }}
{{- $share := printf "%s / %s" (include "memring.celKibibytes" "memory-limit") $threads }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  {{- $metadata | nindent 2 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    {{- include "memring.injectionSelectors" . | nindent 4 }}
    resourceRules:
      - {{ include "memring.podCreation" . }}
  matchConditions:
    - name: has-annotations
      expression: has(object.metadata.annotations) && object.metadata.annotations.exists(key, key.startsWith("memring/"))
  variables:
    {{- include "memring.annotationVariables" $definition | nindent 4 }}
    - name: expected
      expression: {{ toJson $expected | quote }}
  validations:
    - expression: size(variables.invalid) == 0
      messageExpression: |
        "the annotation " + variables.invalid[0] + (variables.invalid[0] in variables.expected
          ? " must be " + variables.expected[variables.invalid[0]]
          : " is unknown. After memring/ may come: {{ keys $definition.rules | sortAlpha | join ", " }}")
    {{- range $name, $needed := $definition.needs }}
    - expression: |
        !("memring/{{ $name }}" in variables.own) || variables.annotations["memring/{{ $name }}"] == "false"
        || variables.setting["{{ $needed }}"] != "off"
      message: the annotation memring/{{ $name }} needs memring/{{ $needed }}
    {{- end }}
    - expression: {{ printf "%s >= 4096" $share | quote }}
      message: the annotation memring/memory-limit, or the chart's, must have at least 4MiB for each of memring/threads
    - expression: {{ printf "4 * %s <= %s" (include "memring.celKibibytes" "max-value-size") $share | quote }}
      message: the annotation memring/max-value-size, or the chart's, must not exceed a quarter of a thread's share of memring/memory-limit
    - expression: {{ printf "%s <= 1048576" (include "memring.celKibibytes" "max-value-size") | quote }}
      message: the annotation memring/max-value-size must not exceed 1024MiB
    - expression: |
        !("memring/limits.memory" in variables.own)
        || !quantity(variables.annotations["memring/limits.memory"]).isLessThan(quantity(string(16 + 16 * {{ $threads }}) + "Mi"))
      message: the annotation memring/limits.memory must have at least 16Mi, and 16Mi more for each of memring/threads
    {{- range list "cpu" "memory" }}
    - expression: |
        !("memring/requests.{{ . }}" in variables.own && "memring/limits.{{ . }}" in variables.own)
        || !quantity(variables.annotations["memring/requests.{{ . }}"]).isGreaterThan(quantity(variables.annotations["memring/limits.{{ . }}"]))
      message: the annotation memring/requests.{{ . }} must not exceed memring/limits.{{ . }}
    {{- end }}
    - expression: {{ printf "%s >= 64 * %s" (include "memring.celKibibytes" "near-cache-size") $threads | quote }}
      message: the annotation memring/near-cache-size, or the chart's, must have at least 64KiB for each of memring/threads
    - expression: '!(variables.setting["listen"] + ",").contains(":" + variables.setting["admin-port"] + ",")'
      message: the annotations memring/listen and memring/admin-port, or the chart's settings, have the same port
    - expression: '!("memring/socket" in variables.own) || !variables.annotations["memring/socket"].matches("^(/var)?/run/secrets/")'
      message: the annotation memring/socket must name a folder of its own, since a volume will hide what is in it
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  {{- $metadata | nindent 2 }}
spec:
  policyName: {{ include "memring.globalName" . }}
  validationActions: [Deny]
{{- end }}
