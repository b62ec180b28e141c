# Three servers and a spare behind the proxy:
#   export KEYLOOM_ADMIN_TOKEN=$(openssl rand -hex 16)
#   docker compose -f configs/deploy/compose.yml up --build
# To watch a failover:
#   docker compose -f configs/deploy/compose.yml kill redis-b
name: keyloom

services:
  keyloom:
    build: ../..
    environment:
      KEYLOOM_ADMIN_TOKEN: ${KEYLOOM_ADMIN_TOKEN:?set it to a secret for the admin API}
    ports:
      - 127.0.0.1:7379:7379
      - 127.0.0.1:7380:7380
    volumes:
      - ./compose.keyloom.yml:/etc/keyloom/keyloom.yml:ro
      - state:/var/lib/keyloom
    read_only: true
    restart: unless-stopped
    depends_on: [redis-a, redis-b, redis-c, redis-spare]
    healthcheck:
      test: [CMD, wget, -qO, /dev/null, "http://127.0.0.1:7380/readyz"]
      interval: 5s

  redis-a: &redis
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes"]
  redis-b: *redis
  redis-c: *redis
  redis-spare: *redis

volumes:
  state:
