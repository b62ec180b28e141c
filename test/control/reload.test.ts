import { spawn } from "node:child_process";
import { once } from "node:events";
import { copyFileSync, existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { startProxy } from "../../src/index.js";
import { makeCerts } from "../support/certs.js";
import { tempDir } from "../support/cleanup.js";
import { startPool, startTestProxy } from "../support/proxy.js";
import { connectRaw } from "../support/raw.js";
import { freePort, startRedis } from "../support/redis.js";
import { incrementing, named, numbered, reaches } from "./support.js";

const withMain = ({ config }, changes, top = {}) => ({
  ...config,
  ...top,
  pools: { main: { ...config.pools.main, ...changes }, ...top.pools },
});

test("a new server takes its share of keys, and the reload says how many", async () => {
  const pool = await startPool({ servers: 3 });
  const added = await startRedis();
  const client = await pool.raw();
  const message = await pool.proxy.reload(withMain(pool, { servers: named([...pool.servers, added]) }));
  expect(message).toMatch(/pool main: servers changed, 2[45]\.\d% of keys move/);
  await client.pipeline(numbered("k", 100).map((key) => ["SET", key, 1]));
  expect(await added.call("DBSIZE")).toBeGreaterThan(10);
});

test("a new address for a named server moves no key", async () => {
  const pool = await startPool({ servers: 3 });
  const moved = await startRedis();
  const message = await pool.proxy.reload(withMain(pool, { servers: named([moved, ...pool.servers.slice(1)]) }));
  expect(message).toMatch(/no key moves/);
  const keys = numbered("k", 100);
  await (await pool.raw()).pipeline(keys.map((key) => ["SET", key, 1]));
  expect((await moved.call("KEYS", "*")).sort()).toEqual(keys.filter((key) => pool.ownerOf(key) === "a").sort());
});

test("pools come and go, and a moved listener keeps its clients", async () => {
  const pool = await startPool({ servers: 1 });
  const load = incrementing([await pool.raw()], ["n"]);
  const extra = { listen: 0, servers: named(pool.servers), redis_db: 1 };
  const listen = `127.0.0.1:${await freePort()}`;
  expect(await pool.proxy.reload(withMain(pool, { listen }, { pools: { extra } }))).toMatch(/pool extra added/);
  const address = pool.proxy.address("extra");
  expect(await (await connectRaw(address)).call("GET", "n")).toBeNull();
  await expect(pool.raw()).rejects.toThrow(/ECONNREFUSED/);
  expect(await pool.proxy.reload(withMain(pool, { listen }))).toMatch(/pool extra removed/);
  await expect(connectRaw(address)).rejects.toThrow(/ECONNREFUSED/);
  await load.progress();
  await load.stop();
  expect([load.errors, await (await connectRaw(listen)).call("MGET", "n")]).toEqual([[], load.expected()]);
});

test.for(["pool", "admin"])("a taken port for the %s changes nothing, a failover included", async (which) => {
  const pool = await startPool({ servers: 2, spares: 1, pool: { remove_timeout: 200 } });
  await pool.servers[0].kill();
  await reaches(pool, "a", "replaced");
  const other = await startRedis();
  const taken = { listen: other.address };
  const top = which === "admin" ? { admin: taken } : { pools: { extra: { ...taken, servers: named(pool.servers) } } };
  const nodes = () => pool.proxy.nodes("main").map(({ name, address, state }) => [name, address, state]);
  const before = nodes();
  await expect(pool.proxy.reload(withMain(pool, { servers: named([other]) }, top))).rejects.toThrow(/is in use/);
  expect(nodes()).toEqual(before);
  await (await pool.raw()).call("SET", pool.keyOn("a"), 1);
  expect(await pool.spares[0].call("DBSIZE")).toBe(1);
});

test("users change without a dropped client", async () => {
  const pool = await startPool({ servers: 1, pool: { users: [{ name: "app", password: "one" }] } });
  const client = await pool.raw(2, { username: "app", password: "one" });
  const message = await pool.proxy.reload(withMain(pool, { users: [{ name: "app", password: "two" }] }));
  expect(message).not.toContain("two");
  expect(await client.call("SET", "k", 1)).toBe("OK");
  const fresh = await pool.raw();
  expect((await fresh.call("AUTH", "app", "one")).error).toMatch(/^WRONGPASS/);
  expect(await fresh.call("AUTH", "app", "two")).toBe("OK");
});

test("a renewed certificate is served after a reload, while open connections go on", async () => {
  const [old, renewed] = await Promise.all([makeCerts(), makeCerts()]);
  const pool = await startPool({ servers: 1, pool: { tls: { cert: old.server.certFile, key: old.server.keyFile } } });
  const client = await pool.raw(2, { tls: { ca: old.ca.cert } });
  for (const file of ["certFile", "keyFile"]) copyFileSync(renewed.server[file], old.server[file]);
  await pool.proxy.reload();
  expect(await client.call("PING")).toBe("PONG");
  expect(await (await pool.raw(2, { tls: { ca: renewed.ca.cert } })).call("PING")).toBe("PONG");
});

test("the admin listener starts and stops with the config, and a change that needs a restart says so", async () => {
  const pool = await startPool({ servers: 1 });
  const message = await pool.proxy.reload({ ...pool.config, workers: 2, admin: { listen: 0, token: "t" } });
  expect(message).toMatch(/the change of workers needs a restart/);
  const health = `http://127.0.0.1:${pool.proxy.adminAddress.port}/readyz`;
  expect((await fetch(health)).status).toBe(200);
  await pool.proxy.reload(pool.config);
  expect(pool.proxy.adminAddress).toBeUndefined();
});

test("a Unix socket gets its mode, replaces a stale one, and never a live one", async () => {
  const path = join(tempDir(), "proxy.sock");
  const script = `require("net").createServer().listen(process.argv[1], () => process.kill(process.pid, "SIGKILL"))`;
  await once(spawn(process.execPath, ["-e", script, path]), "exit");
  expect(existsSync(path)).toBe(true);
  const pool = await startPool({ servers: 1, pool: { listen: `${path} 0660` } });
  expect(statSync(path).mode & 0o777).toBe(0o660);
  await expect(startTestProxy(pool.config)).rejects.toThrow(/is in use/);
  expect(await (await pool.raw()).call("PING")).toBe("PONG");
  await pool.proxy.close();
  expect(existsSync(path)).toBe(false);
});

test("plugin objects are refused with several workers", async () => {
  const { address } = await startRedis();
  const config = { workers: 2, plugins: [{ name: "mine" }], pools: { main: { listen: 0, servers: [address] } } };
  await expect(startProxy(config)).rejects.toThrow(/plugins: an object cannot be sent to worker processes/);
});
