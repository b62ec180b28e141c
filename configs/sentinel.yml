# yaml-language-server: $schema=../keyloom.schema.json
# Two masters that Sentinel monitors as "a" and "b". Reads go to their replicas, so they may be a little old.
pools:
  main:
    listen: 127.0.0.1:7379
    sentinels:
      addresses: [127.0.0.1:26379, 127.0.0.1:26380, 127.0.0.1:26381]
      password: ${SENTINEL_PASSWORD}
    servers:
      - { name: a }
      - { name: b, weight: 2 }
    read_from: prefer-replica
    timeout: 10s
