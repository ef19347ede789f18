{{- /* src/webhook/patch.rs does the same as these expressions. A test on a real cluster compares the two. */}}
{{- if eq (include "memring.injectionMethod" .) "policy" }}
{{- $metadata := include "memring.metadataWith" (list . (dict "name" (include "memring.globalName" .) "namespace" "")) }}
{{- $definition := include "memring.injection" . | fromJson }}
{{- $variables := dict }}
{{- $mayBeOff := list }}
{{- range $name, $rule := $definition.rules }}
{{- $key := printf "memring/%s" $name }}
{{- with $rule.variable }}{{ $_ := set $variables $key . }}{{ end }}
{{- if $rule.mayBeOff }}{{ $mayBeOff = append $mayBeOff $key }}{{ end }}
{{- end }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  {{- $metadata | nindent 2 }}
spec:
  failurePolicy: Fail
  reinvocationPolicy: Never
  matchConstraints:
    {{- include "memring.injectionSelectors" . | nindent 4 }}
    resourceRules:
      - {{ include "memring.podCreation" . }}
  matchConditions:
    - name: has-no-sidecar
      expression: '!has(object.spec.initContainers) || object.spec.initContainers.all(c, c.name != "memring")'
  variables:
    {{- include "memring.annotationVariables" $definition | nindent 4 }}
    {{- range list "sidecar" "volume" "socketVolume" }}
    - name: {{ . }}
      expression: {{ get $definition . | include "memring.cel" | quote }}
    {{- end }}
    - name: variableOf
      expression: {{ toJson $variables | quote }}
    - name: socketWish
      expression: '"memring/socket" in variables.own ? string(variables.annotations["memring/socket"]) : "false"'
    - name: hasSocket
      expression: variables.socketWish != "false"
    - name: socket
      expression: 'variables.socketWish == "true" ? "/run/memring/memring.sock" : variables.socketWish'
    - name: socketMount
      expression: |
        {
          "name": dyn(variables.socketVolume.name),
          "mountPath": dyn(variables.socket.substring(0, variables.socket.lastIndexOf("/"))),
          "readOnly": dyn(true)
        }
    - name: turnedOff
      expression: variables.own.filter(key, key in {{ toJson $mayBeOff }} && variables.annotations[key] == "off")
    - name: ownEnv
      expression: |
        variables.own
          .filter(key, key in variables.variableOf && !(key in variables.turnedOff))
          .filter(key, key != "memring/listen" || !variables.hasSocket)
          .map(key, {"name": variables.variableOf[key], "value": string(variables.annotations[key]).replace("$", "$$")})
        + ("memring/admin-port" in variables.own
          ? [{"name": "MEMRING_ADMIN", "value": "[::]:" + variables.setting["admin-port"]}]
          : [])
        + (variables.hasSocket
          ? [
              {
                "name": "MEMRING_LISTEN",
                "value": variables.setting["listen"].replace("$", "$$") + ",unix:/memring/socket"
                  + variables.socket.substring(variables.socket.lastIndexOf("/"))
              },
              {"name": "MEMRING_SOCKET_MODE", "value": "666"}
            ]
          : [])
    - name: chartEnv
      expression: |
        variables.sidecar.env.filter(variable,
          !variables.ownEnv.exists(own, own.name == variable.name)
          && !variables.turnedOff.exists(key, variable.name.startsWith(variables.variableOf[key])))
    {{- /* As in the template memring.besideCapMiB. */}}
    - name: memoryLimitMiB
      expression: |
        ({{ include "memring.celKibibytes" "memory-limit" }} + 1023) / 1024 + 32
        + 16 * (int(variables.setting["threads"]) - 1)
        + (variables.setting["near-cache"] == "off" ? 0 : ({{ include "memring.celKibibytes" "near-cache-size" }} + 1023) / 1024)
        + (3 * int(variables.setting["max-connections"]) + 1023) / 1024
    {{- /* A request and a limit that contradict each other would fail the pod with an error that names no annotation. */}}
    {{- range $resource := list "cpu" "memory" }}
    {{- range $kind := list "requests" "limits" }}
    {{- $key := printf "memring/%s.%s" $kind $resource | toJson }}
    {{- $chart := dig $kind $resource "" $definition.sidecar.resources | toString | toJson }}
    {{- if and $definition.derivesLimit (eq $kind "limits") (eq $resource "memory") }}
    {{- $chart = `string(variables.memoryLimitMiB) + "Mi"` }}
    {{- end }}
    - name: {{ $resource }}_{{ $kind }}
      expression: {{ printf "%s in variables.own ? string(variables.annotations[%s]) : %s" $key $key $chart | quote }}
    {{- end }}
    - name: {{ $resource }}
      expression: |
        variables.{{ $resource }}_requests == "" || variables.{{ $resource }}_limits == ""
        || !quantity(variables.{{ $resource }}_requests).isGreaterThan(quantity(variables.{{ $resource }}_limits))
          ? {"requests": variables.{{ $resource }}_requests, "limits": variables.{{ $resource }}_limits}
          : "memring/limits.{{ $resource }}" in variables.own
            ? {"requests": variables.{{ $resource }}_limits, "limits": variables.{{ $resource }}_limits}
            : {"requests": variables.{{ $resource }}_requests, "limits": variables.{{ $resource }}_requests}
    {{- end }}
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: |
          {{- range list "initContainers" "containers" }}
          (variables.hasSocket && has(object.spec.{{ . }})
            ? object.spec.{{ . }}.transformList(index, container, has(container.volumeMounts)
              ? JSONPatch{op: "add", path: "/spec/{{ . }}/" + string(index) + "/volumeMounts/-", value: variables.socketMount}
              : JSONPatch{op: "add", path: "/spec/{{ . }}/" + string(index) + "/volumeMounts", value: [variables.socketMount]})
            : []) +
          {{- end }}
          [
            has(object.spec.initContainers)
              ? JSONPatch{op: "add", path: "/spec/initContainers/0", value: variables.sidecar}
              : JSONPatch{op: "add", path: "/spec/initContainers", value: [variables.sidecar]},
            has(object.spec.volumes)
              ? JSONPatch{op: "add", path: "/spec/volumes/-", value: variables.volume}
              : JSONPatch{op: "add", path: "/spec/volumes", value: [variables.volume]},
            JSONPatch{op: "add", path: "/metadata/labels/memring~1cache", value: {{ include "memring.fullname" . | quote }}},
            JSONPatch{op: "add", path: "/spec/initContainers/0/env", value: variables.chartEnv + variables.ownEnv},
            JSONPatch{op: "add", path: "/spec/initContainers/0/ports/0/containerPort", value: int(variables.setting["admin-port"])},
            JSONPatch{op: "add", path: "/spec/initContainers/0/startupProbe/httpGet/port", value: int(variables.setting["admin-port"])}
          ]
          {{- range list "cpu" "memory" }}
          + variables.{{ . }}.filter(kind, variables.{{ . }}[kind] != "").map(kind,
            JSONPatch{op: "add", path: "/spec/initContainers/0/resources/" + kind + "/{{ . }}", value: variables.{{ . }}[kind]})
          {{- end }}
          + (variables.hasSocket
            ? [
                JSONPatch{op: "add", path: "/spec/volumes/-", value: variables.socketVolume},
                JSONPatch{op: "add", path: "/spec/initContainers/0/volumeMounts/-", value: {
                  "name": string(variables.socketVolume.name), "mountPath": "/memring/socket"
                }}
              ]
            : [])
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  {{- $metadata | nindent 2 }}
spec:
  policyName: {{ include "memring.globalName" . }}
{{- end }}
