memring:
  image: {tag: e2e}
  memcached: {enabled: false}
  existingService: {name: cache, namespace: cache, portName: memcache}
