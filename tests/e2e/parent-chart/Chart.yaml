apiVersion: v2
name: parent
version: 0.1.0
dependencies:
  - {name: memring, version: "*"}
