import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { startRelay } from "../support/cut.js";
import { startTestProxy } from "../support/proxy.js";
import { startRedises } from "../support/redis.js";
import { until } from "../support/wait.js";
import { logged, named, numbered, reaches, stateFile } from "./support.js";

const KEYS = numbered("k", 60);

/** Three servers, of which `a` can be cut off with its data intact. */
async function start(settings, { spare = false, siblings = (_servers) => ({}) } = {}) {
  const servers = await startRedises(spare ? 4 : 3);
  const relay = await startRelay(servers[0].address);
  const members = named([relay, servers[1], servers[2]]);
  const replacement_hosts = spare ? [servers[3].address] : [];
  const main = { listen: 0, servers: members, remove_timeout: 200, replacement_hosts, ...settings };
  const pool = await startTestProxy({ state_file: stateFile(), pools: { main, ...siblings(members) } });
  const client = await pool.raw();
  return {
    ...pool,
    servers,
    relay,
    client,
    write: (value) => client.call("MSET", ...KEYS.flatMap((key) => [key, value])),
    values: async () => new Set(await client.call("MGET", ...KEYS)),
    stored: () => JSON.parse(readFileSync(pool.config.state_file, "utf8")).pools.main,
    async cut(state = spare ? "replaced" : "removed") {
      await relay.refuse();
      await reaches(pool, "a", state);
    },
  };
}

test("under manual, a server that returns stays out until PROXY REJOIN, which leaves its data alone", async () => {
  const pool = await start({}, { spare: true });
  expect((await pool.client.call("PROXY", "REJOIN", "a")).error).toMatch(/already in pool main/);
  expect((await pool.client.call("PROXY", "REJOIN", "z")).error).toMatch(/no server z; it has a, b, c/);
  await pool.write("1");
  await pool.cut();
  await pool.write("2");
  expect((await pool.client.call("PROXY", "REJOIN", "a")).error).toMatch(/cannot rejoin/);
  await pool.relay.restore();
  await logged(pool, /stays out until PROXY REJOIN a/);
  expect(await pool.values()).toEqual(new Set(["2"]));
  expect(await pool.client.call("PROXY", "REJOIN", "a")).not.toHaveProperty("error");
  expect(await pool.values()).toEqual(new Set(["1", "2"]));
});

test("a spare that gave a name back is not used again until it is emptied", async () => {
  const pool = await start({}, { spare: true });
  await pool.cut();
  await pool.write("1");
  await pool.relay.restore();
  await pool.proxy.rejoin("main", "a");
  await pool.write("2");
  await pool.cut("removed");
  await logged(pool, /holds old values/);
  expect(await pool.values()).toEqual(new Set([null, "2"]));

  await pool.servers[3].call("FLUSHALL");
  await pool.relay.restore();
  await pool.proxy.rejoin("main", "a");
  await pool.cut("replaced");
});

test("under keep, a server comes back by itself with its data", async () => {
  const pool = await start({ rejoin: "keep" });
  await pool.write("1");
  await pool.cut();
  await pool.relay.restore();
  await reaches(pool, "a", "up");
  expect(await pool.values()).toEqual(new Set(["1"]));
});

test.for([
  ["rendezvous", false],
  ["rendezvous", true],
  ["modula", false],
])("under clean, no read gives a value older than the last write (%s, spare: %s)", async ([distribution, spare]) => {
  const pool = await start({ rejoin: "clean", distribution }, { spare });
  for (const [before, during] of [
    ["1", "2"],
    ["3", "4"],
  ]) {
    await pool.write(before);
    await pool.cut();
    expect(await pool.values()).toEqual(new Set([null, before]));
    await pool.write(during);
    await pool.relay.restore();
    await reaches(pool, "a", "up");
    expect(await pool.values()).toEqual(new Set([null, during]));
  }
});

test.for([
  ["once", "+flushdb", "replaced"],
  ["again and again", "-flushdb", "removed"],
])("a failover waits for one more try at a spare whose flush fails %s", async ([, permission, outcome]) => {
  const pool = await start({ rejoin: "clean" }, { spare: true });
  await pool.cut();
  await pool.write("old");
  await pool.servers[3].call("ACL", "SETUSER", "default", "-flushdb");
  await pool.relay.restore();
  await logged(pool, /cannot flush/);
  await pool.servers[3].call("ACL", "SETUSER", "default", permission);
  await pool.write("new");
  await pool.cut(outcome);
  expect(await pool.values()).toEqual(new Set([null, "new"]));
});

test("an unfinished sweep outlives a restart, and holds back a second removal", async () => {
  const pool = await start({ rejoin: "clean" });
  await pool.cut();
  await pool.write("old");
  await pool.servers[1].call("ACL", "SETUSER", "default", "-scan");
  await pool.relay.restore();
  await logged(pool, /cannot sweep b/);
  await pool.write("new");
  await pool.proxy.close();
  await pool.relay.refuse();

  const again = await startTestProxy(pool.config);
  await logged(again, /keeping unreachable a in the pool: b.* must first drop/);
  await pool.servers[1].call("ACL", "SETUSER", "default", "+scan");
  await reaches(again, "a", "removed");
  expect(new Set(await (await again.raw()).call("MGET", ...KEYS))).toEqual(new Set([null, "new"]));
});

test("REJOIN CLEAN empties the pool's databases and spares the one that another pool names", async () => {
  const pool = await start({}, { siblings: (servers) => ({ other: { listen: 0, servers, redis_db: 5 } }) });
  const fill = "for _, db in ipairs({0, 3, 5}) do redis.call('SELECT', db) redis.call('SET', 'x', 1) end";
  await pool.servers[0].call("EVAL", fill, 0);
  await pool.cut();
  await pool.write("1");
  await pool.relay.restore();
  expect(await pool.client.call("PROXY", "REJOIN", "a", "CLEAN")).not.toHaveProperty("error");
  expect((await pool.servers[0].call("INFO", "keyspace")).match(/db\d+/g)).toEqual(["db5"]);
  await until(() => !pool.stored().sweep);
  const readable = (await pool.client.call("MGET", ...KEYS)).filter(Boolean);
  expect(await pool.client.call("DBSIZE")).toBe(readable.length);
});

test("a clean rejoin is refused when it would flush another pool's data", async () => {
  const pool = await start({}, { siblings: (servers) => ({ other: { listen: 0, servers } }) });
  await pool.servers[0].call("SET", "theirs", 1);
  await pool.cut();
  await pool.relay.restore();
  await expect(pool.proxy.rejoin("main", "a", "clean")).rejects.toThrow(/pool other keeps its keys in database 0/);
  expect(await pool.servers[0].call("DBSIZE")).toBe(1);
});

test("a spare that is another address of a server in use is never flushed", async () => {
  const [a, b] = await startRedises(2);
  const relay = await startRelay(a.address);
  const spares = { remove_timeout: 200, replacement_hosts: [`localhost:${b.port}`], rejoin: "clean" };
  const pool = await startTestProxy({ pools: { main: { listen: 0, servers: named([relay, b]), ...spares } } });
  await b.call("SET", "kept", 1);
  await relay.refuse();
  await reaches(pool, "a", "replaced");
  await relay.restore();
  await logged(pool, /is the same Redis as server b/);
  expect(await b.call("GET", "kept")).toBe("1");
});
