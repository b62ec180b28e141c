// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are references to variables in config files
import { expect, test } from "vitest";
import { convertConfig } from "../../src/config/convert.js";
import { configWarnings } from "../../src/config/warnings.js";
import { load, refusal, save, withPool } from "./support.js";

const minimal = "alpha:\n  listen: 127.0.0.1:22121\n  redis: true\n  servers:\n   - 127.0.0.1:6379:1\n";
const full = `${minimal}  redis_auth: 007
admin:
  listen: /run/admin.sock 0666
  redis: true
  hash: murmur
  hash_tag: "$$"
  distribution: modula
  timeout: 400
  backlog: 1024
  client_connections: 10
  tcpkeepalive: true
  reuseport: false
  redis_auth: \${PW}
  redis_db: 2
  preconnect: true
  auto_eject_hosts: true
  server_connections: 3
  server_retry_timeout: 2000
  server_failure_limit: 1
  servers:
   - cache.test:11211:1
   - /run/r.sock:2
   - ::1:6379:3
   - \${HOST}:6379:4 named
`;
const env = { PW: "hunter2", HOST: "127.0.0.2" };

test("a twemproxy pool gets twemproxy's defaults", () => {
  expect(load(minimal).format).toBe("twemproxy");
  expect(load(minimal).pools.alpha).toMatchObject({
    distribution: "ketama",
    hash: "fnv1a_64",
    hash_tag: "",
    timeout: 0,
    backlog: 512,
    client_connections: 0,
    tcpkeepalive: false,
    offline_queue: false,
    auto_eject_hosts: false,
    server_retry_timeout: 30_000,
    server_failure_limit: 2,
    deny_commands: ["flushdb", "flushall", "keys"],
  });
});

test("every twemproxy key is read, and servers get twemproxy's names", () => {
  const config = load(full, env);
  expect(config.pools.admin).toMatchObject({
    listen: { address: "/run/admin.sock", mode: 0o666 },
    hash_tag: "$$",
    timeout: 400,
    redis_auth: "hunter2",
    redis_db: 2,
    rejoin: "keep",
    servers: [
      { name: "cache.test", address: "cache.test:11211", weight: 1 },
      { name: "/run/r.sock:", address: "/run/r.sock", weight: 2 },
      { name: "::1:6379", address: "[::1]:6379", weight: 3 },
      { name: "named", address: "127.0.0.2:6379", weight: 4 },
    ],
  });
  expect(configWarnings(config)).toContainEqual(expect.stringMatching(/^pool admin: client_connections/));
});

test("a twemproxy pool may be called pools, and a native pool may be called servers", () => {
  expect(load(minimal.replace("alpha", "pools")).format).toBe("twemproxy");
  expect(load(withPool().replace("main", "servers")).format).toBe("keyloom");
});

test.each(["", "  redis: false\n"])("a memcached pool is refused by name", (line) => {
  expect(refusal(minimal.replace("  redis: true\n", line))).toMatch("keyloom.yml:1: alpha: is a memcached pool");
});

test("an error names the line and key as the twemproxy file has them", () => {
  expect(refusal(`${minimal}   - 127.0.0.1:6380:0\n`)).toMatch("keyloom.yml:6: alpha.servers[1]: the weight");
  expect(refusal(`${minimal}  timeot: 1\n`)).toMatch(
    'keyloom.yml:6: alpha.timeot: unknown key; did you mean "timeout"',
  );
  expect(refusal(`${minimal}workers: 2\n`)).toMatch("keyloom.yml:6: workers: is not a pool");
});

test.each(["${UNSET}", "a$${PW}", "$$${", "${PW:-x}", "1e3", "null", "a: #b"])(
  "the password %s is literal in a twemproxy file, and after conversion",
  (password) => {
    const content = `${minimal}  redis_auth: '${password}'\n`;
    expect(load(content, env).pools.alpha.redis_auth).toBe(password);
    expect(load(convertConfig(save(content), env), env).pools.alpha.redis_auth).toBe(password);
  },
);

test("conversion gives a native file with the same pools, and keeps references to variables", () => {
  const converted = convertConfig(save(full), env);
  expect(converted).toMatch("redis_auth: ${PW}");
  expect(converted).toMatch("timeout: 400\n");
  expect(converted).not.toMatch("hunter2");
  expect(load(converted, env)).toEqual({ ...load(full, env), format: "keyloom" });
});

test("conversion stops when a variable would change a server's name", () => {
  const file = save(minimal.replace("6379", "${PORT}"));
  expect(() => convertConfig(file, { PORT: "11211" })).toThrow("alpha.servers: a variable hides the name");
});

test("a native file converts to itself", () => {
  expect(convertConfig(save(withPool()))).toBe(withPool());
});
