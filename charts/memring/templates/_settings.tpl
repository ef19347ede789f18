{{/* Refuses the settings with which a proxy would not start. They would otherwise show only in the next pod. */}}

{{- define "memring.settingsTable" -}}
{{- $table := .Files.Get "files/settings.yaml" | fromYaml -}}
{{- range $table.types }}{{ $_ := set . "pattern" (printf "^(%s)$" (replace "PORT" $table.port .pattern)) }}{{ end -}}
{{- toJson $table -}}
{{- end -}}

{{/* A duration in milliseconds, or nothing if the text is none. */}}
{{- define "memring.milliseconds" -}}
{{- $units := dict "nanos|nsec|ns" 0.000001 "usec|us|µs" 0.001 "millis|msec|ms" 1 "seconds?|secs?|s" 1000 "minutes?|mins?|m" 60000 "hours?|hrs?|h" 3600000 "days?|d" 86400000 -}}
{{- $part := printf "[0-9]+(\\.[0-9]+)? *(%s)" (keys $units | sortAlpha | join "|") -}}
{{- if regexMatch (printf "^ *(%s *)+$" $part) . -}}
{{- $total := 0.0 -}}
{{- range $found := regexFindAll "[0-9.]+ *[^0-9 ]+" . -1 -}}
{{- range $names, $factor := $units -}}
{{- if regexMatch (printf "^[0-9.]+ *(%s)$" $names) $found -}}
{{- $total = addf $total (mulf (regexFind "[0-9.]+" $found) $factor) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- printf "%f" $total -}}
{{- end -}}
{{- end -}}

{{/* A size in bytes, or nothing if the text is none. */}}
{{- define "memring.bytes" -}}
{{- $text := lower . -}}
{{- if regexMatch "^[0-9]+(\\.[0-9]+)? *([kmgt]i?)?b?$" $text -}}
{{- $units := dict "" 1 "k" 1e3 "m" 1e6 "g" 1e9 "t" 1e12 "ki" 1024 "mi" 1048576 "gi" 1073741824 "ti" 1099511627776 -}}
{{- mulf (regexFind "[0-9.]+" $text) (get $units (regexFind "[kmgt]i?" $text)) | printf "%.0f" -}}
{{- end -}}
{{- end -}}

{{/* Takes (list TYPE PATTERN TEXT). Not empty if the proxy takes that text. */}}
{{- define "memring.isValid" -}}
{{- $type := first . -}}
{{- $text := last . -}}
{{- $address := "([-_.A-Za-z0-9]+|\\[[0-9a-fA-F:.]+\\]):([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])" -}}
{{- $lists := dict "listener" (printf "%s|(unix:|/)[^,]+" $address) "members" (printf "[^,\\s]{1,253}=%s(:[1-9][0-9]{0,8})?" $address) "prefixes" "[^,]*" -}}
{{- $highest := dict "threads" 255 "connections" 16777216 "port" 65535 -}}
{{- $isValid := false -}}
{{- if eq $type "duration" -}}
{{- $milliseconds := include "memring.milliseconds" $text | float64 -}}
{{- $isValid = and (ge $milliseconds 1.0) (le $milliseconds 86400000.0) -}}
{{- else if eq $type "size" -}}
{{- $bytes := include "memring.bytes" $text -}}
{{- $isValid = and $bytes (le (float64 $bytes) 1099511627776.0) -}}
{{- else if eq $type "factor" -}}
{{- $isValid = and (gt (float64 $text) 1.0) (le (float64 $text) 100.0) -}}
{{- else if eq $type "level" -}}
{{- $isValid = or (regexMatch (index . 1) (lower $text)) (regexMatch "^[0-5]$" $text) -}}
{{- else if eq $type "address" -}}
{{- $isValid = regexMatch (printf "^%s$" $address) $text -}}
{{- else if eq $type "zone" -}}
{{- $isValid = true -}}
{{- else if hasKey $highest $type -}}
{{- $isValid = and (regexMatch "^[0-9]+$" $text) (le 1 (atoi $text)) (le (atoi $text) (get $highest $type)) -}}
{{- else if hasKey $lists $type -}}
{{- $isValid = regexMatch (printf "^(%[1]s)(,(%[1]s))*$" (get $lists $type)) $text -}}
{{- else -}}
{{- $isValid = regexMatch (index . 1) $text -}}
{{- end -}}
{{- if $isValid }}true{{ end -}}
{{- end -}}

{{/* Takes (list $ NAME SETTINGS MEMORY), where NAME is "proxy" or "nodeProxy", and MEMORY its memoryLimitMiB. */}}
{{- define "memring.checkSettings" -}}
{{- $table := include "memring.settingsTable" (first .) | fromJson -}}
{{- $name := index . 1 -}}
{{- $texts := dict -}}
{{- range $flag, $value := index . 2 -}}
{{- if $value -}}
{{- $text := include "memring.text" $value -}}
{{- $type := (get $table.flags $flag).type -}}
{{- $rule := get $table.types $type -}}
{{- if not (include "memring.isValid" (list $type $rule.pattern $text)) -}}
{{- fail (printf "%s.settings.%s is %q, and must be %s" $name $flag $text $rule.expected) -}}
{{- end -}}
{{- $_ := set $texts $flag $text -}}
{{- end -}}
{{- end -}}

{{- range $flag, $needed := $table.needs -}}
{{- if and (hasKey $texts $flag) (ne (get $texts $flag) "false") (not (hasKey $texts $needed)) -}}
{{- fail (printf "%s.settings.%s needs %s.settings.%s" $name $flag $name $needed) -}}
{{- end -}}
{{- end -}}
{{- $values := (first .).Values -}}
{{- $hasTls := or (has (include "memring.tlsStage" (first .)) (list "use" "require")) (contains "MEMRING_MEMBER_TLS_CA" (toJson $values.proxy.extraEnv)) -}}
{{- range $flag, $_ := pick $texts "member-tls-name" "member-tls-port" -}}
{{- if not $hasTls }}{{ fail (printf "%s.settings.%s needs tls.enabled, with tls.stage at use or require" $name $flag) }}{{ end -}}
{{- end -}}
{{- $names := list -}}
{{- range get $texts "member" | splitList "," | compact -}}
{{- $member := regexReplaceAll "=[^=]*$" . "" -}}
{{- if has $member $names }}{{ fail (printf "%s.settings.member has the name %q twice" $name $member) }}{{ end -}}
{{- $names = append $names $member -}}
{{- end -}}
{{- range ternary (get $texts "listen") "" (eq $name "proxy") | splitList "," | compact -}}
{{- $path := trimPrefix "unix:" . -}}
{{- $isReadOnly := dig "readOnlyRootFilesystem" true ($values.proxy.securityContext | default dict) -}}
{{- if hasSuffix (printf ":%s" (include "memring.adminPort" (first $))) . -}}
{{- fail "proxy.settings.listen has the port of proxy.adminPort" -}}
{{- else if and $values.injection.enabled $isReadOnly (hasPrefix "/" $path) (not (hasPrefix "/dev/" $path)) -}}
{{- fail "proxy.settings.listen has a socket in a folder that the sidecar cannot write to: use the annotation memring/socket" -}}
{{- end -}}
{{- end -}}
{{- $threads := get $texts "threads" | default "1" | atoi -}}
{{- $share := div (mul (index . 3) 1048576) $threads -}}
{{- if lt $share 4194304 -}}
{{- fail (printf "%s.memoryLimitMiB must be at least 4 for each of %s.settings.threads" $name $name) -}}
{{- end -}}
{{- with get $texts "max-value-size" -}}
{{- $bytes := include "memring.bytes" . | int64 -}}
{{- if or (lt $bytes 1024) (gt $bytes (min (div $share 4) 1073741824)) -}}
{{- fail (printf "%s.settings.max-value-size must be from 1KiB to a quarter of a thread's share of %s.memoryLimitMiB" $name $name) -}}
{{- end -}}
{{- end -}}
{{- with get $texts "near-cache-size" -}}
{{- if lt (include "memring.bytes" . | int64) (mul $threads 65536) -}}
{{- fail (printf "%s.settings.near-cache-size must be at least 64KiB for each thread" $name) -}}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* Takes (list $ POOL), and checks what the schema cannot. */}}
{{- define "memring.checkPool" -}}
{{- $table := include "memring.settingsTable" (first .) | fromJson -}}
{{- $pool := last . -}}
{{- range $flag, $value := pick $pool "timeout" "member" "member-tls-name" "member-tls-port" -}}
{{- $text := include "memring.text" $value -}}
{{- $type := (get $table.flags $flag).type -}}
{{- $rule := get $table.types $type -}}
{{- if and $value (not (include "memring.isValid" (list $type $rule.pattern $text))) -}}
{{- fail (printf "in proxy.pools, the %s of %s is %q, and must be %s" $flag $pool.name $text $rule.expected) -}}
{{- end -}}
{{- end -}}
{{- end -}}
