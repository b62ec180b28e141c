import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join, relative, resolve } from "node:path";
import { expect, test } from "vitest";
import { toJsonSchema } from "../../scripts/generate-config-schema.js";
import { resolveConfig } from "../../src/config/load.js";
import { configSchema } from "../../src/config/schema.js";
import { configWarnings } from "../../src/config/warnings.js";
import { makeCerts } from "../support/certs.js";
import { file, folder, load, loadPool, refusal, withPool } from "./support.js";

const at = (port) => ({ address: `127.0.0.1:${port}` });
const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), "utf8");

test("the example in the manual loads, with the defaults filled in as plain data", () => {
  const config = load(/```yaml\n(.*?)```/s.exec(read("docs/configuration.md"))[1]);
  expect(config).toMatchObject({ file, format: "keyloom", workers: 1, state_file: join(folder, "keyloom.state.json") });
  expect(config.pools.main).toMatchObject({
    name: "main",
    servers: [
      { name: "a", ...at(6380), weight: 1 },
      { name: "b", ...at(6381), weight: 2 },
    ],
    distribution: "rendezvous",
    hash: "crc16",
    hash_tag: "{}",
    timeout: 5000,
    remove_timeout: 5000,
    replacement_hosts: [at(6390)],
    rejoin: "manual",
    offline_queue: true,
    limits: { max_bulk: 512 * 2 ** 20, max_inflight: 128 },
  });
  expect(JSON.parse(JSON.stringify(config))).toEqual(config);
});

test("an object takes numbers and flags as they are, and paths from the working directory", () => {
  const listen = { address: "/run/k.sock", mode: 0o660 };
  const main = { listen, servers: ["127.0.0.1:1"], timeout: 1, preconnect: true, remove_timeout: false };
  const config = resolveConfig({ state_file: "s.json", admin: { listen: 0 }, pools: { main } });
  expect(config).toMatchObject({ state_file: resolve("s.json"), admin: { listen: at(0) } });
  expect(config.pools.main).toMatchObject({ listen, timeout: 1, preconnect: true, remove_timeout: undefined });
  expect(() => resolveConfig({ pools: { main: { ...main, redis_auth: 7 } } })).toThrow(
    "pools.main.redis_auth: must be text",
  );
});

test.each([
  [["timeout: 1.5 s", "retry_delay: 2m"], { timeout: 1500, retry_delay: 120_000 }],
  [["limits: { max_bulk: 1.5MB }"], { limits: { max_bulk: 1_572_864, max_inline: 65_536 } }],
  [["distribution: Ketama"], { distribution: "ketama", hash: "fnv1a_64" }],
  [["auto_eject_hosts: yes"], { rejoin: "keep" }],
  [["auto_eject_hosts: yes", "rejoin: clean"], { rejoin: "clean" }],
  [["listen: { address: ./k.sock, mode: 0660 }"], { listen: { address: join(folder, "k.sock"), mode: 0o660 } }],
  [["servers: []", "cluster: [127.0.0.1:1]"], { cluster: { seeds: [at(1)], address_map: {}, refresh: 1000 } }],
  [
    ["servers: []", "cluster: { seeds: 127.0.0.1:1, address_map: { a: b } }"],
    { cluster: { seeds: [at(1)], address_map: { a: "b" } } },
  ],
  [
    ["servers: [m1, { name: m2, weight: 2 }]", "sentinels: [127.0.0.1:1]", "read_from: prefer_replica"],
    {
      servers: [
        { name: "m1", address: "", weight: 1 },
        { name: "m2", address: "", weight: 2 },
      ],
      sentinels: { addresses: [at(1)], refresh: 1000 },
      read_from: "prefer-replica",
    },
  ],
  [
    ["servers: []", "discovery: { dns: r.test, port: 1 }"],
    { discovery: { source: { type: "dns", name: "r.test", port: 1 }, refresh: 5000 } },
  ],
  [
    ["servers: []", "discovery: { srv: r.test, exclude: x* }"],
    { discovery: { source: { type: "srv", name: "r.test" }, exclude: ["x*"] } },
  ],
  [
    ["servers: []", "discovery: { file: list }"],
    { discovery: { source: { type: "file", path: join(folder, "list") } } },
  ],
  [["servers: []", "discovery: { plugin: p }"], { discovery: { source: { type: "plugin", name: "p" } } }],
  [["copies: 2"], { copies: { count: 2, write_quorum: 1, tombstone_ttl: 86_400_000 } }],
  [["copies: { count: 2, tombstone_ttl: 30d }"], { copies: { tombstone_ttl: 2_592_000_000 } }],
  [["backup_pool: other"], { backup_pool: { pool: "other", retries: 1 } }],
  [["next_level: other"], { next_level: { model: "inclusive" } }],
  [["mirror: { pool: other, share: 25% }"], { mirror: { pool: "other", share: 0.25, commands: "all" } }],
  [['routes: { "a:": other }'], { routes: [{ prefix: "a:", pool: "other" }] }],
  [["routes: [{ prefix: 01, pool: other }]"], { routes: [{ prefix: "01", pool: "other" }] }],
  [["near_cache: { prefixes: [hot] }"], { near_cache: { prefixes: ["hot"], max_entries: 100_000, ttl: 60_000 } }],
  [["backend_tls: true"], { backend_tls: { verify: true } }],
  [["backend_tls: no"], { backend_tls: undefined }],
  [['deny_commands: [KEYS, config get, "@dangerous"]'], { deny_commands: ["keys", "config|get", "@dangerous"] }],
  [
    ["users: { al: 007 }"],
    { users: [{ name: "al", passwords: ["007"], commands: ["+@all"], keys: ["*"], channels: ["*"] }] },
  ],
  [
    ["users: { al: { nopass: true, commands: [-FLUSHALL] } }"],
    { users: [{ passwords: [], commands: ["+@all", "-flushall"] }] },
  ],
  [["users: { al: { password: p, commands: [], keys: [] } }"], { users: [{ commands: [], keys: [] }] }],
  [
    ['users: [{ name: al, passwords: [a, b], categories: [read], commands: [set, -keys, "@hash"], keys: ["~a:*"] }]'],
    { users: [{ passwords: ["a", "b"], commands: ["+@read", "+set", "-keys", "+@hash"], keys: ["a:*"] }] },
  ],
])("the pool settings %j resolve", (settings, expected) => {
  expect(loadPool(...settings)).toMatchObject(expected);
});

test.each([
  ["workers: auto", { workers: availableParallelism() }],
  ["shared_state: redis://:p@127.0.0.1:1", { shared_state: { server: { ...at(1), password: "p" }, refresh: 250 } }],
  [
    "shared_state: { sentinels: [127.0.0.1:1], master: m }",
    { shared_state: { sentinels: { addresses: [at(1)], master: "m" } } },
  ],
  [
    "shared_state: { sentinels: { addresses: [127.0.0.1:1], master: m } }",
    { shared_state: { sentinels: { master: "m" } } },
  ],
  [
    "plugins: [a-package, { module: ./p.js, options: { n: 1, on: true, s: '1' } }]",
    { plugins: [{ module: "a-package" }, { module: join(folder, "p.js"), options: { n: 1, on: true, s: "1" } }] },
  ],
])("the top-level setting %j resolves", (setting, expected) => {
  expect(load(withPool() + setting)).toMatchObject(expected);
});

test("a pool needs no listener when another pool refers to it", () => {
  expect(load(withPool("mirror: other").replace("listen: 7378,", "")).pools.other.listen).toBeUndefined();
  expect(refusal(withPool().replace("listen: 7378,", ""))).toMatch("keyloom.yml:2: pools.other.listen: is missing");
});

test("certificates are read from files or inline, and checked at load", () => {
  const { ca, server, client } = makeCerts();
  const tls = (settings) => `tls: ${JSON.stringify(settings)}`;
  const pool = loadPool(tls({ cert: relative(folder, server.certFile), key: server.key, ca: ca.certFile }));
  expect(pool.tls).toEqual({ cert: server.cert, key: server.key, ca: ca.cert });

  const refused = (settings) => refusal(withPool(tls({ cert: server.cert, ...settings })));
  expect(refused({ key: client.key })).toMatch("tls.key: does not belong to the certificate");
  expect(refused({ key: server.cert })).toMatch("tls.key: holds no readable private key");
  expect(refused({ key: server.key, ca: ca.key })).toMatch("tls.ca: holds no readable certificate");
  expect(refused({ key: "gone.key" })).toMatch("gone.key: it does not exist");
  expect(refused({ key: server.key.split("\n").slice(1, -2).join("") })).toMatch("tls.key: cannot read the file:");
  expect(refusal(withPool(`backend_tls: { cert: ${client.certFile} }`))).toMatch("cert and key go together");
});

test.each([
  [["remove_timeout: 5s"], /without state_file or shared_state/],
  [["listen: 0.0.0.0:7379"], /beyond loopback, with no password/],
  [["listen: 0.0.0.0:7379", "redis_auth: p", "users: { al: { nopass: true } }"], /with no password/],
  [["distribution: ketama", "hash: crc32"], /nearly all keys land on one server/],
  [["distribution: ketama", "hash: crc16"], /spreads short keys badly/],
  [["servers: [127.0.0.1:1 a, 127.0.0.1:1 b]"], /fail together/],
  [["deny_commands: [flushal, keys]"], /"flushal" is denied.*did you mean "flushall"/],
  [['near_cache: { prefixes: ["u:*"] }'], /"u:\*" is no pattern/],
  [["backend_tls: { verify: false }"], /any server's certificate/],
])("the settings %j give one warning", (settings, warning) => {
  expect(configWarnings(load(withPool(...settings)))).toEqual([expect.stringMatching(warning)]);
});

test("shared state on one of a pool's own servers gives a warning", () => {
  const config = load(`${withPool("servers: [127.0.0.1:1]")}\nshared_state: 127.0.0.1:1`);
  expect(configWarnings(config)).toEqual([expect.stringMatching(/shared_state is on its server/)]);
});

test("a careful config gives no warning", () => {
  const pools = withPool("listen: 0.0.0.0:7379", "redis_auth: p", "remove_timeout: 5s");
  expect(configWarnings(load(`${pools}state_file: s.json`))).toEqual([]);
});

test("keyloom.schema.json is what `npm run generate` makes of the schema and the manual", () => {
  expect(JSON.parse(read("keyloom.schema.json"))).toEqual(toJsonSchema(configSchema(".")));
});
