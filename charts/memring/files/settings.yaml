# What the chart knows of the proxy's settings. Helm checks proxy.settings by it, and the admission policies and the
# webhook the pods' annotations.

# An annotation must match its type's pattern, which is stricter than the proxy. What Helm takes is in _settings.tpl.
types:
  boolean: {pattern: "true|false", expected: true or false}
  duration:
    pattern: "[1-9][0-9]{0,6}ms|[1-9][0-9]{0,3}s|[1-9][0-9]{0,2}m|([1-9]|1[0-9]|2[0-4])h"
    expected: a duration with its unit, such as 250ms or 2s, from 1ms to 24h
  size: {pattern: "[1-9][0-9]{0,5}[KM]iB", expected: a size in KiB or MiB such as 16MiB}
  threads: {pattern: "[1-9][0-9]?|1[0-9]{2}|2[0-4][0-9]|25[0-5]", expected: a number from 1 to 255}
  connections: {pattern: "[1-9][0-9]{0,6}", expected: a number from 1 to 16777216}
  factor: {pattern: '1\.[0-9]?[1-9]0?|[2-9](\.[0-9]+)?|[1-9][0-9](\.[0-9]+)?|100', expected: "a number above 1 and up to 100, such as 1.25"}
  prefixes: {pattern: '[!-+\--~]{1,250}(,[!-+\--~]{1,250})*', expected: "key prefixes, with commas between them"}
  level: {pattern: "off|error|warn|info|debug|trace", expected: "off, error, warn, info, debug or trace"}
  format: {pattern: "text|json", expected: text or json}
  family: {pattern: "ipv4|ipv6", expected: ipv4 or ipv6}
  zone: {pattern: "[A-Za-z0-9][-_.A-Za-z0-9]{0,62}", expected: the name of a zone}
  mode: {pattern: "0?[0-7]{3}", expected: three octal digits such as "660"}
  host: {pattern: "[-_.A-Za-z0-9]+|[0-9a-fA-F:.]*:[0-9a-fA-F.]*:[0-9a-fA-F.]*", expected: "a host name or an IP address, without a port"}
  port: {pattern: "PORT", expected: a port from 1024 to 65535}
  address: {pattern: "[-_.A-Za-z0-9]+:PORT", expected: "HOST:PORT"}
  listener:
    pattern: '(localhost|127\.0\.0\.1|0\.0\.0\.0|\[::\]):PORT'
    expected: "an address such as localhost:11211"
  members: {pattern: "", expected: "a list of NAME=HOST:PORT, as `memring adopt --helm` prints it"}
  cpu: {pattern: '[1-9][0-9]{0,5}m|[0-9]{1,3}(\.[0-9]{1,3})?', expected: a quantity such as 100m or 2}
  memory: {pattern: "[1-9][0-9]{0,8}(Ki|Mi|Gi|k|M|G)", expected: a quantity such as 128Mi}
  socket:
    pattern: "true|false|/(run|var/run|tmp)(/[A-Za-z0-9_][-_.A-Za-z0-9]{0,39}){2}"
    expected: "true, or a path such as /run/memring/memring.sock, in a folder of its own under /run, /var/run or /tmp"
# PORT in a pattern stands for this.
port: "(102[4-9]|10[3-9][0-9]|1[1-9][0-9]{2}|[2-9][0-9]{3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5])"

# Each is a flag of the proxy, and unless it is "shared" by all of a cache's proxies, also an annotation. With
# "mayBeOff", an annotation can undo the chart's setting.
flags:
  advertise: {type: address}
  bounded-load: {type: factor, mayBeOff: true}
  bounded-load-prefix: {type: prefixes}
  disable-flush-all: {type: boolean}
  disable-key-listing: {type: boolean}
  expose-hot-keys: {type: boolean}
  ip-family: {type: family, shared: true}
  listen: {type: listener}
  log-format: {type: format}
  log-level: {type: level}
  max-connections: {type: connections}
  max-value-size: {type: size}
  member: {type: members, shared: true}
  member-tls-name: {type: host, shared: true}
  member-tls-port: {type: port, shared: true}
  memory-limit: {type: size}
  near-cache: {type: duration, mayBeOff: true}
  near-cache-cas: {type: boolean}
  near-cache-prefix: {type: prefixes}
  near-cache-size: {type: size}
  ordered: {type: boolean}
  read-errors: {type: boolean}
  shutdown-delay: {type: duration, mayBeOff: true}
  slow-request: {type: duration, mayBeOff: true}
  socket-mode: {type: mode, shared: true}
  threads: {type: threads}
  timeout: {type: duration}
  zone: {type: zone}

# The annotations that change the container, and are no flag.
container:
  admin-port: {type: port}
  socket: {type: socket}
  requests.cpu: {type: cpu}
  requests.memory: {type: memory}
  limits.cpu: {type: cpu}
  limits.memory: {type: memory}

# The proxy refuses each of these without the other.
needs:
  bounded-load-prefix: bounded-load
  near-cache-cas: near-cache
  near-cache-prefix: near-cache
  near-cache-size: near-cache
