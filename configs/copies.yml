# yaml-language-server: $schema=../keyloom.schema.json
# A string cache that outlives any one server. The newest version of a key wins, and reads repair the others.
pools:
  main:
    listen: 127.0.0.1:7379
    servers:
      - 127.0.0.1:6380:1 a
      - 127.0.0.1:6381:1 b
      - 127.0.0.1:6382:1 c
    copies: { count: 2, write_quorum: 1, tombstone_ttl: 1h }
