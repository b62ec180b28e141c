# yaml-language-server: $schema=../keyloom.schema.json
plugins:
  - module: ./plugins/example.mjs
    options: { sessionSeconds: 3600 }
plugin_timeout: 1s
pools:
  main:
    listen: 127.0.0.1:7379
    servers:
      - 127.0.0.1:6380:1 a
      - 127.0.0.1:6381:1 b
