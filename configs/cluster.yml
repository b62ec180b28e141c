# yaml-language-server: $schema=../keyloom.schema.json
# A Redis Cluster for clients that know nothing of it. Commands wait out a failover, since timeout is longer than
# the Cluster's cluster-node-timeout (15 s by default).
pools:
  main:
    listen: 127.0.0.1:7379
    cluster:
      seeds: [127.0.0.1:7000, 127.0.0.1:7001, 127.0.0.1:7002]
      address_map: { 172.17.0.2: 127.0.0.1 } # nodes in a container announce its address
    timeout: 20s
