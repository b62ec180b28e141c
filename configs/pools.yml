# yaml-language-server: $schema=../keyloom.schema.json
# One port before four pools. Sessions have servers of their own, a backup stands in for a cache server that is
# down, and a tenth of the cache's keys are mirrored to a trial server.
pools:
  cache:
    listen: 127.0.0.1:7379
    servers: [127.0.0.1:6380:1 a, 127.0.0.1:6381:1 b]
    routes: { "session:": sessions }
    backup_pool: { pool: backup, retries: 1 }
    mirror: { pool: trial, share: 10% }
  sessions:
    servers: [127.0.0.1:6382]
  backup:
    servers: [127.0.0.1:6383]
  trial:
    servers: [127.0.0.1:6384]
