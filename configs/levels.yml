# yaml-language-server: $schema=../keyloom.schema.json
# A small, fast pool before a large one. Writes go through both; a miss is filled from the large one.
pools:
  main:
    listen: 127.0.0.1:7379
    servers:
      - 127.0.0.1:6380:1 a
      - 127.0.0.1:6381:1 b
    next_level: { pool: large, model: inclusive }
  large:
    servers:
      - 127.0.0.1:6382:1 c
