apiVersion: v2
name: memring
description: memcached that scales without losing hits, behind a sidecar on localhost:11211
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.30.0-0"
keywords: [memcached, cache, sidecar, consistent-hashing]
