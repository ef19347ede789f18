{{/* "offer", "use" or "require", or empty without TLS. */}}
{{- define "memring.tlsStage" -}}
{{- if (.Values.tls).enabled }}{{ .Values.tls.stage | default "require" }}{{ end -}}
{{- end -}}

{{/* "optional" or "required", or empty without a password. */}}
{{- define "memring.authStage" -}}
{{- if (.Values.auth).enabled }}{{ ternary "required" "optional" (dig "required" true .Values.auth) }}{{ end -}}
{{- end -}}

{{/* The Secret with the members' certificate. */}}
{{- define "memring.tlsSecret" -}}
{{- if eq (empty .Values.tls.existingSecret) (empty (.Values.tls.certManager).issuerRef) -}}
{{- fail "tls.enabled needs either tls.existingSecret or tls.certManager.issuerRef" -}}
{{- end -}}
{{- .Values.tls.existingSecret | default (printf "%s-tls" (include "memring.fullname" .)) -}}
{{- end -}}

{{/* Takes the root and "tls" or "auth". The Secret that proxies mount, in each namespace that has them. */}}
{{- define "memring.proxySecret" -}}
{{ include "memring.globalName" (first .) }}.{{ last . }}
{{- end -}}

{{/* Takes (list $ PATH). The CAs of tls.trustBundle as a source of a projected volume, in JSON, or nothing without one. */}}
{{- define "memring.trustBundle" -}}
{{- $bundle := ((first .).Values.tls).trustBundle | default dict -}}
{{- $items := list (dict "key" ($bundle.key | default "ca.crt") "path" (last .)) -}}
{{- if and $bundle.configMap $bundle.secret -}}
{{- fail "tls.trustBundle takes either a configMap or a secret" -}}
{{- else if or $bundle.configMap $bundle.secret -}}
{{- $source := dict "name" (or $bundle.configMap $bundle.secret) "items" $items "optional" true -}}
{{- dict (ternary "secret" "configMap" (empty $bundle.configMap)) $source | toJson -}}
{{- end -}}
{{- end -}}

{{- define "memring.authSecret" -}}
{{- required "auth.enabled needs auth.existingSecret" .Values.auth.existingSecret -}}
{{- end -}}

{{/* The ports on which the members take requests, as a JSON list. */}}
{{- define "memring.memberPorts" -}}
{{- ternary "[11211, 11212]" "[11211]" (not (empty (include "memring.tlsStage" .))) -}}
{{- end -}}

{{/*
Takes (list POOL FOLDER), where a pool may have a tlsSecret, a clientCertificate and an authSecret. Gives the "sources"
for the proxy's volume, and the "flags" that name their files. The Secrets go in the volume that the proxy has anyway,
so that a parent chart needs no further one.
*/}}
{{- define "memring.credentials" -}}
{{- $pool := first . -}}
{{- $folder := last . -}}
{{- $files := dict "tlsSecret" (dict "member-tls-ca" "ca.crt") "authSecret" (dict "member-auth-file" "users") -}}
{{- if $pool.hasTrustBundle -}}
{{- $_ := set $files "tlsSecret" dict -}}
{{- end -}}
{{- if $pool.clientCertificate -}}
{{- $_ := merge $files.tlsSecret (dict "member-tls-cert" "tls.crt" "member-tls-key" "tls.key") -}}
{{- end -}}
{{- include "memring.mounted" (list $pool $files $folder) -}}
{{- end -}}

{{/*
Takes (list SECRETS FILES FOLDER). For each Secret that is named, FILES has its keys by the flags that they are for.
The Secrets are marked optional, because one that was deleted would otherwise stop the token in the same volume from
being renewed. A proxy still does not start without them.
*/}}
{{- define "memring.mounted" -}}
{{- $secrets := index . 0 -}}
{{- $folder := index . 2 -}}
{{- $sources := list -}}
{{- $flags := dict -}}
{{- range $value, $keys := index . 1 -}}
{{- with and $keys (get $secrets $value) -}}
{{- $items := list -}}
{{- range $flag, $key := $keys -}}
{{- $items = append $items (dict "key" $key "path" (printf "%s/%s" $folder $key)) -}}
{{- $_ := set $flags $flag (printf "/var/run/secrets/kubernetes.io/serviceaccount/%s/%s" $folder $key) -}}
{{- end -}}
{{- $sources = append $sources (dict "secret" (dict "name" . "items" $items "optional" true)) -}}
{{- end -}}
{{- end -}}
{{- dict "sources" $sources "flags" $flags | toJson -}}
{{- end -}}

{{/* The credentials of all of a proxy's pools, this release's included. */}}
{{- define "memring.proxyCredentials" -}}
{{- $own := dict "clientCertificate" (.Values.tls).clientCertificates -}}
{{- if has (include "memring.tlsStage" .) (list "use" "require") -}}
{{- $_ := set $own "tlsSecret" (include "memring.proxySecret" (list . "tls")) -}}
{{- end -}}
{{- if include "memring.authStage" . -}}
{{- $_ := set $own "authSecret" (include "memring.proxySecret" (list . "auth")) -}}
{{- end -}}
{{- $bundle := include "memring.trustBundle" (list . "pools/default/ca.crt") -}}
{{- $all := include "memring.credentials" (list (set $own "hasTrustBundle" $bundle) "pools/default") | fromJson -}}
{{- if and $own.tlsSecret $bundle -}}
{{- $_ := set $all "sources" (append $all.sources (fromJson $bundle)) -}}
{{- $_ := set $all.flags "member-tls-ca" "/var/run/secrets/kubernetes.io/serviceaccount/pools/default/ca.crt" -}}
{{- end -}}
{{- if and $own.tlsSecret .Values.memcached.enabled -}}
{{- $_ := set $all.flags "member-tls-port" "11212" -}}
{{- end -}}
{{- $pools := list -}}
{{- range .Values.proxy.pools -}}
{{- include "memring.checkPool" (list $ .) -}}
{{- $credentials := include "memring.credentials" (list . (printf "pools/%s" .name)) | fromJson -}}
{{- $_ := set $all "sources" (concat $all.sources $credentials.sources) -}}
{{- $pools = append $pools (merge (omit . "tlsSecret" "clientCertificate" "authSecret") $credentials.flags) -}}
{{- end -}}
{{- with $pools }}{{ $_ := set $all.flags "pools" (toJson .) }}{{ end -}}
{{- toJson $all -}}
{{- end -}}

{{/* What TLS and the password add to a cache pod: "volumes", "mounts", memcached's "args" and the keeper's "flags". */}}
{{- define "memring.memberSecurity" -}}
{{- $volumes := list -}}
{{- $mounts := list -}}
{{- $args := list -}}
{{- $flags := dict -}}
{{- with include "memring.tlsStage" . -}}
{{- $volume := dict "name" "memring-tls" "secret" (dict "secretName" (include "memring.tlsSecret" $)) -}}
{{- with include "memring.trustBundle" (list $ "ca.crt") -}}
{{- $items := list (dict "key" "tls.crt" "path" "tls.crt") (dict "key" "tls.key" "path" "tls.key") -}}
{{- $own := dict "secret" (dict "name" (include "memring.tlsSecret" $) "items" $items) -}}
{{- $volume = dict "name" "memring-tls" "projected" (dict "sources" (list $own (fromJson .))) -}}
{{- end -}}
{{- $volumes = append $volumes $volume -}}
{{- $mounts = append $mounts (dict "name" "memring-tls" "mountPath" "/memring/tls" "readOnly" true) -}}
{{- /* 11212 speaks TLS in every stage. So a proxy that uses it need not know how far a rollout has got. */ -}}
{{- $args = list "--enable-ssl" (printf "--listen=%s*:11211,*:11212" (ternary "" "notls:" (eq . "require"))) -}}
{{- $args = append $args "--extended=ssl_chain_cert=/memring/tls/tls.crt,ssl_key=/memring/tls/tls.key" -}}
{{- $flags = dict "tls-stage" . "member-tls-port" "11212" "member-tls-ca" "/memring/tls/ca.crt" "tls-cert" "/memring/tls/tls.crt" "tls-key" "/memring/tls/tls.key" -}}
{{- if $.Values.tls.clientCertificates -}}
{{- $args = append $args "--extended=ssl_ca_cert=/memring/tls/ca.crt,ssl_verify_mode=2" -}}
{{- $_ := merge $flags (dict "member-tls-cert" "/memring/tls/tls.crt" "member-tls-key" "/memring/tls/tls.key") -}}
{{- end -}}
{{- end -}}
{{- with include "memring.authStage" . -}}
{{- $volumes = append $volumes (dict "name" "memring-auth" "secret" (dict "secretName" (include "memring.authSecret" $))) -}}
{{- $mounts = append $mounts (dict "name" "memring-auth" "mountPath" "/memring/auth" "readOnly" true) -}}
{{- $_ := merge $flags (dict "member-auth-file" "/memring/auth/users" "auth-optional" (eq . "optional")) -}}
{{- if eq . "required" }}{{ $args = append $args "--auth-file=/memring/auth/users" }}{{ end -}}
{{- end -}}
{{- dict "volumes" $volumes "mounts" $mounts "args" $args "flags" $flags | toJson -}}
{{- end -}}

{{/*
Takes (list $ NAME). That StatefulSet's annotations, which record the stages. Pods that are two stages apart cannot reach
each other, so an upgrade that would skip one is refused.
*/}}
{{- define "memring.stages" -}}
{{- $live := lookup "apps/v1" "StatefulSet" (first .).Release.Namespace (last .) -}}
{{- with first . -}}
{{- $stages := dict "memring/tls-stage" (include "memring.tlsStage" .) "memring/auth-stage" (include "memring.authStage" .) -}}
{{- $ranks := dict "" 0 "offer" 1 "use" 2 "require" 3 "optional" 1 "required" 2 -}}
{{- $steps := dict "memring/tls-stage" "tls.stage=offer, then use, then require" "memring/auth-stage" "auth.required=false, then true" -}}
{{- $before := dig "metadata" "annotations" dict $live -}}
{{- if dig "status" "replicas" 0 $live -}}
{{- range $key, $stage := $stages -}}
{{- $distance := sub (get $ranks $stage) (get $ranks (get $before $key)) -}}
{{- if gt (mul $distance $distance) 1 -}}
{{- fail (printf "a running cache takes one step for each upgrade, in either direction: off, then %s. See docs/security.md" (get $steps $key)) -}}
{{- else if and (gt $distance 0) (ne $live.status.currentRevision $live.status.updateRevision) -}}
{{- fail "the cache's last rollout has not finished: wait for it before the next step of turning TLS or the password on" -}}
{{- end -}}
{{- end -}}
{{- if and (eq (get $stages "memring/tls-stage") "offer") (get $stages "memring/auth-stage") (not (get $before "memring/auth-stage")) -}}
{{- fail "with tls.stage=offer the keepers would send the new password in plain text: enable auth together with tls.stage=use" -}}
{{- end -}}
{{- if and (.Values.tls).clientCertificates (has (get $before "memring/tls-stage") (list "use" "require")) (not (get $before "memring/client-certificates")) -}}
{{- fail "the running sidecars and keepers have no client certificates: go back to tls.stage=offer first. See docs/security.md" -}}
{{- end -}}
{{- end -}}
{{- $_ := set $stages "memring/client-certificates" (ternary "true" "" (and (.Values.tls).enabled (.Values.tls).clientCertificates | default false)) -}}
{{- range $key, $stage := $stages }}{{ if not $stage }}{{ $_ := unset $stages $key }}{{ end }}{{ end -}}
{{- toJson $stages -}}
{{- end -}}
{{- end -}}
