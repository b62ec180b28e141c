import { once } from "node:events";
import { connect, createServer } from "node:net";
import { pipeline } from "node:stream";
import { expect, test } from "vitest";
import { cleanup } from "../support/cleanup.js";
import { startCluster } from "../support/cluster.js";
import { startRelay } from "../support/cut.js";
import { startPool, startTestProxy } from "../support/proxy.js";
import { connectRaw } from "../support/raw.js";
import { startRedis } from "../support/redis.js";
import { startSentinels } from "../support/sentinel.js";
import { until } from "../support/wait.js";
import { ADMIN, admin, cached, calls, failing, figure } from "./support.js";

async function start(settings = {}, pool = {}) {
  const near_cache = { prefixes: ["hot:", "hot:more:"], ...settings };
  const started = await startPool({ servers: 2, pool: { near_cache, ...pool }, top: ADMIN });
  await until(async () => (await figure(started.proxy, "near_cache_tracked_servers")) === 2);
  return started;
}

test("a hot key costs Redis one read, and a key outside the prefixes is never kept", async () => {
  const { raw, servers, proxy } = await start();
  const client = await raw();
  await client.call("MSET", "hot:a", "1", "cold", "2");
  await cached(client, servers, "GET", "hot:a");
  const before = await calls(servers, "get");
  expect(new Set(await client.pipeline(Array(2000).fill(["GET", "hot:a"])))).toEqual(new Set(["1"]));
  expect(await calls(servers, "get")).toBe(before);
  await client.pipeline(Array(10).fill(["GET", "cold"]));
  expect(await calls(servers, "get")).toBe(before + 10);
  await until(async () => (await figure(proxy, "near_cache_hits_total")) >= 2000);
  expect(await figure(proxy, "near_cache_entries")).toBe(1);
  expect(await admin(proxy, "/api/status")).toContain("near_cache_hits");
});

test("MGET and hash reads give Redis's bytes, apart for each protocol and database", async () => {
  const { raw, servers } = await start();
  const plain = await startRedis();
  const script = [
    ["MSET", "hot:a", "1", "cold", "2"],
    ["HSET", "hot:h", "f", "v"],
    ["MGET", "hot:a", "cold", "hot:h", "hot:none", "hot:a"],
    ...[
      ["GET", "hot:h"],
      ["HGETALL", "hot:h"],
      ["HMGET", "hot:h", "f", "g"],
      ["HGET", "hot:h", "f"],
    ],
    ...[
      ["SELECT", 1],
      ["GET", "hot:a"],
      ["HGETALL", "hot:h"],
    ],
  ];
  for (const protocol of [2, 3]) {
    const [ours, theirs] = [await raw(protocol), await connectRaw(plain.address, { protocol })];
    for (const command of script.flatMap((each) => [each, each, each]))
      expect(String(await ours.callRaw(...command))).toBe(String(await theirs.callRaw(...command)));
  }
  const client = await raw();
  await cached(client, servers, "MGET", "hot:a", "hot:none");
  await cached(client, servers, "HGETALL", "hot:h");
});

test("a write or a flush straight on Redis is seen", async () => {
  const { raw, servers, keyOn } = await start();
  const [client, key] = [await raw(), keyOn("a", "hot:")];
  await cached(client, servers, "GET", key);
  await servers[0].call("SET", key, "new");
  await until(async () => (await client.call("GET", key)) === "new");
  await cached(client, servers, "GET", key);
  await servers[0].call("FLUSHALL");
  await until(async () => (await client.call("GET", key)) === null);
});

test("a client reads its own writes of every kind, while others keep the key hot", async () => {
  const { raw, keyOn } = await start({}, { server_connections: 2 });
  const [client, other] = [await raw(), await raw()];
  const [key, beside, far] = [keyOn("a", "hot:"), keyOn("a", "cold:"), keyOn("b")];
  let reading = true;
  const reader = (async () => {
    while (reading) await other.pipeline(Array(4).fill(["GET", key]));
  })();
  const writes = [
    (value) => [["SET", key, value]],
    (value) => [["MSET", far, "x", key, value]],
    (value) => [["MULTI"], ["SET", key, value], ["EXEC"]],
    (value) => [["EVAL", "redis.call('SET', ARGV[1], ARGV[2])", 1, beside, key, value]],
    (value) => [
      ["SET", beside, value],
      ["RENAME", beside, key],
    ],
    (value) => [
      ["SELECT", 1],
      ["SET", key, value],
      ["SELECT", 0],
      ["GET", key],
      ["SWAPDB", 0, 1],
    ],
  ];
  for (let round = 0; round < 48; round++) {
    const replies = await client.pipeline([["GET", key], ...writes[round % writes.length](round), ["GET", key]]);
    expect([replies[0], replies.at(-1)]).toEqual([round === 0 ? null : String(round - 1), String(round)]);
    expect(await client.call("GET", key)).toBe(String(round));
  }
  expect(await client.pipeline([["FLUSHDB"], ["GET", key]])).toEqual(["OK", null]);
  reading = false;
  await reader;
});

test("no entry outlives its key's TTL, though Redis has not noticed the expiry", async () => {
  const { raw, servers } = await start();
  for (const server of servers) await server.call("DEBUG", "SET-ACTIVE-EXPIRE", 0);
  const client = await raw();
  await client.call("SET", "hot:a", "1", "PX", 1500);
  const expiry = Date.now() + 1500;
  await cached(client, servers, "GET", "hot:a");
  await until(() => Date.now() > expiry);
  expect(await client.call("GET", "hot:a")).toBe(null);
});

test("identical misses share one read", async () => {
  const { raw, servers, keyOn, proxy } = await start();
  const clients = await Promise.all(Array.from({ length: 10 }, () => raw()));
  await clients[0].call("GET", keyOn("a"));
  await servers[0].call("CLIENT", "PAUSE", 1000);
  await Promise.all(clients.map((client) => client.call("GET", keyOn("a", "hot:"))));
  expect(await calls(servers, "get")).toBe(2);
  await until(async () => (await figure(proxy, "near_cache_shared_misses_total")) === 9);
});

test("a reply that races an invalidation is not stored", async () => {
  const server = await startRedis();
  // A relay that can hold back replies while invalidations pass.
  const carriers = new Set();
  const relay = createServer((near) => {
    const far = connect(server.port, server.host);
    carriers.add(far);
    near.on("data", (chunk) => chunk.includes("TRACKING") && carriers.delete(far));
    pipeline(near, far, near, () => {});
  });
  await once(relay.listen(0, "127.0.0.1"), "listening");
  cleanup(() => void relay.close());
  const main = { listen: "127.0.0.1:0", servers: [`127.0.0.1:${relay.address().port}`], near_cache: {}, timeout: 0 };
  const { raw, proxy } = await startTestProxy({ ...ADMIN, pools: { main } });
  const client = await raw();
  await cached(client, [server], "GET", "canary");
  const before = await calls([server], "get");
  for (const far of carriers) far.pause();
  const reply = client.call("GET", "k");
  await until(async () => (await calls([server], "get")) > before);
  await server.call("MSET", "k", "new", "canary", "new");
  await until(async () => (await figure(proxy, "near_cache_invalidations_total")) === 1);
  for (const far of carriers) far.resume();
  expect(await reply).toBe(null);
  expect(await client.call("GET", "k")).toBe("new");
});

test("over a Cluster, keys are cached and others' writes are seen", async () => {
  const { seeds, primaries, keyOn } = await startCluster({ primaries: 2 });
  const { raw } = await startTestProxy({ pools: { main: { listen: "127.0.0.1:0", cluster: seeds, near_cache: {} } } });
  const client = await raw();
  await client.call("MSET", keyOn(0), "0", keyOn(1), "1");
  await cached(client, primaries, "MGET", keyOn(0), keyOn(1));
  await primaries[1].call("SET", keyOn(1), "new");
  await until(async () => (await client.call("GET", keyOn(1))) === "new");
});

test("a tracking link that is cut, or goes silent, empties what it covered", async () => {
  const server = await startRedis();
  const relay = await startRelay(server.address);
  const main = { listen: "127.0.0.1:0", servers: [relay.address], near_cache: {}, timeout: 60_000 };
  const { raw, proxy } = await startTestProxy({ ...ADMIN, pools: { main } });
  const client = await raw();
  for (const fault of ["refuse", "silence"]) {
    await cached(client, [server], "GET", "k");
    await until(async () => (await figure(proxy, "near_cache_entries")) === 1);
    relay[fault]();
    await server.call("SET", "k", fault);
    await until(async () => (await figure(proxy, "near_cache_entries")) === 0);
    await relay.restore();
    expect(await client.call("GET", "k")).toBe(fault);
  }
});

test("a failover drops the entries of the server that was replaced", async () => {
  const { raw, servers, keyOn } = await startPool({
    servers: 2,
    spares: 1,
    pool: { near_cache: {}, remove_timeout: 100 },
  });
  const client = await raw();
  await client.call("SET", keyOn("a"), "old");
  await cached(client, servers, "GET", keyOn("a"));
  await servers[0].kill();
  await until(async () => (await client.call("GET", keyOn("a"))) === null);
});

test.each([
  [{ max_entries: 20 }, "near_cache_entries", 20],
  [{ max_memory: "16kb" }, "near_cache_bytes", 16384],
])("under %o cold entries go and a hot one stays", async (limits, name, limit) => {
  const { raw, servers, proxy } = await start(limits);
  const client = await raw();
  for (let index = 0; index < 100; index++)
    await client.pipeline([
      ["GET", "hot:"],
      ["GET", `hot:${index}`],
    ]);
  expect(await calls(servers, "get")).toBe(101);
  await until(async () => (await figure(proxy, "near_cache_evictions_total")) > 50);
  expect(await figure(proxy, name)).toBeLessThanOrEqual(limit);
});

test("refresh-ahead renews a hot entry, and an idle one is dropped", async () => {
  const { raw, proxy } = await start({ ttl: 300, refresh_ahead: true });
  const client = await raw();
  await until(async () => {
    await client.call("GET", "hot:a");
    return (await figure(proxy, "near_cache_refreshes_total")) >= 2;
  });
  await until(async () => (await figure(proxy, "near_cache_entries")) === 0);
});

test("key permissions, namespaces and clients' own tracking still apply to cached keys", async () => {
  const users = [
    { name: "all", password: "p" },
    { name: "narrow", password: "p", keys: ["cold*"] },
    { name: "tenant", password: "p", key_prefix: "t:" },
  ];
  const { raw, servers } = await start({}, { users });
  const [all, narrow, tenant, tracker] = await Promise.all(
    ["all", "narrow", "tenant", "all"].map((username) => raw(3, { username, password: "p" })),
  );
  await all.call("SET", "hot:a", "1");
  await cached(all, servers, "GET", "hot:a");
  expect(await narrow.call("GET", "hot:a")).toEqual(failing(/^NOPERM/));
  await cached(tenant, servers, "GET", "hot:a");
  expect(await tenant.call("GET", "hot:a")).toBe(null);
  await tracker.pipeline([
    ["CLIENT", "TRACKING", "ON"],
    ["GET", "hot:a"],
  ]);
  await all.call("SET", "hot:a", "2");
  expect(await tracker.next()).toEqual({ push: ["invalidate", ["hot:a"]] });
});

test("after a Sentinel failover, the new master's writes are seen", async () => {
  const { groups, addresses, failOver } = await startSentinels();
  const main = { listen: "127.0.0.1:0", sentinels: addresses, servers: [{ name: "a" }], near_cache: { ttl: "1h" } };
  const client = await (await startTestProxy({ pools: { main } })).raw();
  const [{ master, replicas }] = groups;
  await cached(client, [master], "GET", "k");
  await failOver("a");
  for (const value of ["first", "second"]) {
    await until(async () => (await replicas[0].call("SET", "k", value)) === "OK");
    await until(async () => (await client.call("GET", "k")) === value);
    await cached(client, replicas, "GET", "k");
  }
});

test("prefixes also match under the namespace of a pool that refers to this one", async () => {
  const server = await startRedis();
  const inner = { servers: [server.address], near_cache: { prefixes: ["hot:"] } };
  const pool = { key_prefix: "app:", routes: { "hot:": "inner" } };
  const client = await (await startPool({ servers: 1, pool, top: { pools: { inner } } })).raw();
  await client.call("SET", "hot:a", "1");
  await cached(client, [server], "GET", "hot:a");
  await server.call("SET", "app:hot:a", "2");
  await expect.poll(() => client.call("GET", "hot:a")).toBe("2");
});
