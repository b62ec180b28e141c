# yaml-language-server: $schema=../keyloom.schema.json
# A cache whose servers are the SRV records of a headless Kubernetes service. Keys move without their data.
pools:
  cache:
    listen: 127.0.0.1:7379
    discovery:
      srv: _redis._tcp.cache.default.svc.cluster.local
      refresh: 5s
      exclude: ["canary-*"]
