# The proxy's config for compose.yml.
state_file: /var/lib/keyloom/keyloom.state.json
admin:
  listen: 0.0.0.0:7380
  token: ${KEYLOOM_ADMIN_TOKEN}
pools:
  main:
    listen: 0.0.0.0:7379
    servers:
      - { name: a, address: "redis-a:6379" }
      - { name: b, address: "redis-b:6379" }
      - { name: c, address: "redis-c:6379" }
    remove_timeout: 3s
    replacement_hosts: ["redis-spare:6379"]
