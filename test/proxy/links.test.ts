import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { startRelay } from "../support/cut.js";
import { startPool, startTestProxy } from "../support/proxy.js";
import { connectRaw, encode } from "../support/raw.js";
import { freePort, startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";

const failure = (pattern) => ({ error: expect.stringMatching(pattern) });
const counting = (count) => Array.from({ length: count }, (_, index) => index + 1);

function proxyFor(address, settings = {}) {
  return startTestProxy({ pools: { main: { listen: "127.0.0.1:0", servers: [{ name: "a", address }], ...settings } } });
}

/** Once the proxy has seen the server go, no command can be lost on a dying connection. */
async function killAndNotice(server, pool) {
  await server.kill();
  await until(() => pool.proxy.nodes("main").some((node) => !node.reachable));
}

describe("links", () => {
  test("many clients share server_connections links, and each keeps its order", async () => {
    const pool = await startPool({ servers: 1, pool: { server_connections: 3 } });
    const clients = await Promise.all(counting(12).map(() => pool.raw()));
    const runs = clients.map((client, index) => client.pipeline(counting(500).map(() => ["INCR", `n${index}`])));
    for (const replies of await Promise.all(runs)) expect(replies).toEqual(counting(500));
    expect((await pool.servers[0].call("CLIENT", "LIST")).match(/cmd=incr/g)).toHaveLength(3);
  });

  test("redis_auth logs in to the servers and is asked of clients; redis_db picks the database", async () => {
    const pool = await startPool({
      servers: 1,
      redis: { password: "s3cret" },
      pool: { redis_auth: "s3cret", redis_db: 4 },
    });
    const client = await pool.raw();
    expect(await client.call("GET", "k")).toEqual(failure(/^NOAUTH/));
    expect(await client.call("AUTH", "wrong")).toEqual(failure(/^WRONGPASS/));
    expect(await client.call("HELLO", 3, "AUTH", "default", "s3cret")).toMatchObject({ proto: 3 });
    expect(await client.call("SET", "k", 1)).toBe("OK");
    expect(await pool.servers[0].call("INFO", "keyspace")).toContain("db4:keys=1");
  });

  test("a refused login is told at once, and the password is in no reply or log", async () => {
    const server = await startRedis({ password: "right" });
    const pool = await proxyFor(`redis://:hunter2@${server.address}`, { timeout: "1m" });
    const reply = await (await pool.raw()).call("GET", "k");
    expect(reply).toEqual(failure(/^UNAVAILABLE server 'a'.*WRONGPASS/));
    expect(JSON.stringify([reply, pool.logs])).not.toContain("hunter2");
  });

  test("pools in one process listen and connect over TCP, IPv6, Unix sockets and host names", async () => {
    const [v4, v6, unix] = await Promise.all([startRedis(), startRedis({ host: "::1" }), startRedis({ socket: true })]);
    const { proxy } = await startTestProxy({
      pools: {
        v4: { listen: "127.0.0.1:0", servers: [`localhost:${v4.port}:1`], tcp_nodelay: false, tcpkeepalive: false },
        v6: { listen: "[::1]:0", servers: [`${v6.address}:1`] },
        unix: { listen: join(tempDir(), "proxy.sock"), servers: [`${unix.address}:1`] },
      },
    });
    for (const [name, server] of Object.entries({ v4, v6, unix })) {
      expect(await (await connectRaw(proxy.address(name))).call("SET", "pool", name)).toBe("OK");
      expect(await server.call("GET", "pool")).toBe(name);
    }
  });

  test("a server that closes an idle link costs the next command nothing", async () => {
    const pool = await startPool({ servers: 1 });
    const client = await pool.raw();
    await client.call("INCR", "k");
    await pool.servers[0].call("CLIENT", "KILL", "TYPE", "normal");
    await until(async () => (await pool.servers[0].call("CLIENT", "LIST")).includes("cmd=ping"));
    expect(await client.call("INCR", "k")).toBe(2);
  });
});

describe("an unreachable server", () => {
  test("does not stop the proxy from starting or a driver from getting ready; its commands wait", async () => {
    const port = await freePort();
    const pool = await proxyFor(`127.0.0.1:${port}`, { timeout: "30s", retry_delay: 50 });
    const client = pool.ioredis();
    await until(() => client.status === "ready");
    const replies = Promise.all(counting(300).map(() => client.incr("k")));
    await startRedis({ port });
    expect(await replies).toEqual(counting(300));
  });

  test("loses nothing in an outage shorter than timeout, while the other servers serve", async () => {
    const pool = await startPool({ servers: 2, redis: { persist: true }, pool: { timeout: "30s", retry_delay: 50 } });
    const [waiting, other] = [await pool.raw(), await pool.raw()];
    await waiting.call("SET", pool.keyOn("a"), 0);
    await killAndNotice(pool.servers[0], pool);
    const replies = waiting.pipeline(counting(500).map(() => ["INCR", pool.keyOn("a")]));
    expect(await other.call("INCR", pool.keyOn("b"))).toBe(1);
    await pool.servers[0].restart();
    expect(await replies).toEqual(counting(500));
  });

  test("fails a deep pipeline after one timeout, not one per window, and none of it runs later", async () => {
    const pool = await startPool({ servers: 1, pool: { timeout: 1000, retry_delay: 50, limits: { max_inflight: 4 } } });
    await killAndNotice(pool.servers[0], pool);
    const client = await pool.raw();
    const replies = await client.pipeline(counting(2000).map(() => ["INCR", "k"]));
    expect(replies).toEqual(replies.map(() => failure(/^UNAVAILABLE server 'a'.*refused.*not sent$/)));
    await pool.servers[0].restart();
    expect(await until(async () => (await client.call("EXISTS", "k")) === 0)).toBe(true);
  });

  test("fails commands at once with offline_queue: false, and serves again when it is back", async () => {
    const pool = await startPool({ servers: 1, pool: { offline_queue: false, timeout: "10m", retry_delay: 50 } });
    await killAndNotice(pool.servers[0], pool);
    const client = await pool.raw();
    expect(await client.call("GET", "k")).toEqual(failure(/^UNAVAILABLE/));
    await pool.servers[0].restart();
    await expect.poll(() => client.call("SET", "k", 1)).toBe("OK");
  });

  test.each([
    ["max_offline_commands", { max_offline_commands: 5 }],
    ["max_offline_bytes", { max_offline_bytes: 5 * encode(["INCR", "k"]).length }],
  ])("holds no more than %s", async (setting, limits) => {
    const pool = await startPool({ servers: 1, pool: { timeout: "30s", retry_delay: 50, limits } });
    const [first, late] = [await pool.raw(), await pool.raw()];
    await first.call("GET", "k");
    await killAndNotice(pool.servers[0], pool);
    const held = first.pipeline(counting(5).map(() => ["INCR", "k"]));
    await until(async () => (await late.call("CLIENT", "LIST")).includes("oll=5"));
    expect(await late.call("INCR", "k")).toEqual(failure(new RegExp(`^UNAVAILABLE.*limits.${setting}`)));
    await pool.servers[0].restart();
    expect(await held).toEqual(counting(5));
  });

  test("makes a split write say that it ran in part", async () => {
    const pool = await startPool({ servers: 2, pool: { offline_queue: false } });
    await killAndNotice(pool.servers[1], pool);
    const reply = await (await pool.raw()).call("MSET", pool.keyOn("a"), 1, pool.keyOn("b"), 1);
    expect(reply).toEqual(failure(/^INDOUBT MSET ran on some servers only: server 'b'/));
  });

  test("is not sent commands while it loads its data", async () => {
    const args = ["--key-load-delay", 2000, "--loading-process-events-interval-bytes", 1024, "--rdbcompression", "no"];
    const pool = await startPool({ servers: 1, redis: { args }, pool: { timeout: "30s", retry_delay: 50 } });
    await pool.servers[0].call("DEBUG", "POPULATE", 300, "key", 1024);
    await pool.servers[0].call("SAVE");
    await killAndNotice(pool.servers[0], pool);
    const reply = (await pool.raw()).call("STRLEN", "key:7");
    await pool.servers[0].restart();
    expect(await reply).toBe(1024);
  });
});

describe("a command whose outcome is unknown", () => {
  test("is not sent again when its link is cut in the middle of the reply", async () => {
    const server = await startRedis();
    const relay = await startRelay(server.address);
    const client = await (await proxyFor(relay.address)).raw();
    await client.call("SET", "k", "x".repeat(100_000));
    relay.cutAfter(50_000);
    expect(
      await client.pipeline([
        ["GET", "k"],
        ["INCR", "n"],
      ]),
    ).toEqual([failure(/^INDOUBT.*unknown/), failure(/^INDOUBT/)]);
    await relay.restore();
    expect(await client.call("INCR", "n")).toBe(2);
  });

  test("cannot overtake a later write when a frozen server thaws", async () => {
    const pool = await startPool({ servers: 1, pool: { timeout: 1000, retry_delay: 20 } });
    const client = await pool.raw();
    await client.call("SET", "k", "first");
    pool.servers[0].freeze();
    // The server reads these in many small steps, between which it serves newer connections.
    const doubtful = await client.pipeline(counting(16).map(() => ["SET", "k", "x".repeat(20_000)]));
    expect(doubtful).toEqual(doubtful.map(() => failure(/^INDOUBT.*'a'.*timed out/)));
    const later = client.call("SET", "k", "last");
    pool.servers[0].thaw();
    expect(await later).toBe("OK");
    await until(async () => (await pool.servers[0].call("CLIENT", "LIST")).match(/cmd=set/g).length === 1);
    expect(await pool.servers[0].call("STRLEN", "k")).toBe("last".length);
  });
});

test("a server that answers steadily is not timed out by a burst that outlasts timeout", async () => {
  const pool = await startPool({ servers: 2, pool: { timeout: 1000, remove_timeout: 1000 } });
  const busy =
    "local t = redis.call('TIME') repeat local n = redis.call('TIME') until (n[1]-t[1])*1e6+n[2]-t[2] > 25000 return 1";
  const command = ["EVAL", busy, 1, pool.keyOn("a"), "x".repeat(17_000)];
  const clients = await Promise.all(counting(6).map(() => pool.raw()));
  const replies = await Promise.all(clients.map((client) => client.pipeline(counting(16).map(() => command))));
  expect(new Set(replies.flat())).toEqual(new Set([1]));
  expect(pool.proxy.nodes("main").map((node) => node.state)).toEqual(["up", "up"]);
});
