import { beforeAll, beforeEach, expect, test } from "vitest";
import { startTestProxy } from "../support/proxy.js";
import { connectRaw } from "../support/raw.js";
import { startRedises } from "../support/redis.js";
import { errorOf, listen, range, scanAll } from "./support.js";

let servers;
let proxy;

beforeAll(async () => {
  servers = await startRedises(4);
  const [home, first, second, shared] = servers.map(({ address }) => address);
  proxy = await startTestProxy({
    pools: {
      main: { listen, servers: [home], routes: { "s:": "sessions", "s:admin:": "shared", "c:": "shared" } },
      sessions: { servers: [first, second] },
      shared: { listen, servers: [shared] },
    },
  });
});

beforeEach(() => Promise.all(servers.map((server) => server.call("FLUSHALL"))));

const keysOf = async (...indexes) =>
  (await Promise.all(indexes.map((at) => servers[at].call("KEYS", "*")))).flat().sort();

test("the longest prefix decides the pool, and split commands span pools", async () => {
  const client = await proxy.raw();
  await client.call("SET", "s:1", "a");
  expect(await client.call("MSET", "s:admin:1", "b", "s", "c", "s:2", "d")).toBe("OK");
  expect([await keysOf(0), await keysOf(1, 2), await keysOf(3)]).toEqual([["s"], ["s:1", "s:2"], ["s:admin:1"]]);
  expect(await client.call("MGET", "s", "s:1", "c:none", "s:admin:1", "s:2")).toEqual(["c", "a", null, "b", "d"]);
  expect(await client.call("MSET", "s", 1, "s:1")).toEqual(errorOf(/wrong number/));
  expect(await client.call("DEL", "s", "s:1", "s:admin:1")).toBe(3);
});

test("PROXY LOCATE names the server of the routed pool", async () => {
  expect(await (await proxy.raw(3)).call("PROXY", "LOCATE", "s:admin:1")).toMatchObject({
    address: servers[3].address,
  });
});

test("transactions, WATCH, blocking and scripts work inside a routed pool", async () => {
  const [client, other] = [await proxy.raw(), await proxy.raw()];
  const exec = async () => (await client.pipeline([["MULTI"], ["INCR", "s:n"], ["EXEC"]]))[2];
  await client.call("WATCH", "s:n");
  expect(await exec()).toEqual([1]);
  await client.call("WATCH", "s:n");
  await other.call("INCR", "s:n");
  expect(await exec()).toBeNull();
  const popped = client.call("BLPOP", "s:q1", "s:q2", "s:q3", 0);
  await other.call("RPUSH", "s:q3", "x");
  expect(await popped).toEqual(["s:q3", "x"]);
  const sha = await client.call("SCRIPT", "LOAD", "return KEYS[1]");
  for (const key of ["k", "s:k", "c:k"]) expect(await client.call("EVALSHA", sha, 1, key)).toBe(key);
});

test.each([
  [[["RENAME", "k", "s:k"]]],
  [[["SUNION", "s:k", "c:k"]]],
  [[["BLPOP", "q", "s:q", 0]]],
  [[["SORT", "list", "BY", "s*"]]],
  [[["EVAL", "return 1", 2, "k", "s:k"]]],
  [[["MULTI"], ["SET", "k", 2], ["SET", "s:k", 2], ["EXEC"]]],
  [[["MULTI"], ["SET", "s:k", 2], ["PUBLISH", "news", 1], ["EXEC"]]],
  [[["MULTI"], ["FLUSHDB"], ["EXEC"]]],
  [[["WATCH", "k", "s:k"], ["MULTI"], ["SET", "k", 2], ["EXEC"]]],
])("%j would span pools, so it is refused and writes nothing", async (commands) => {
  const client = await proxy.raw();
  await client.call("SET", "k", 1);
  expect((await client.pipeline(commands)).at(-1)).toEqual(errorOf(/^CROSSSLOT .* would span the pools \w+ and \w+/));
  expect(await client.call("MGET", "k", "s:k")).toEqual(["1", null]);
});

test("channels are not routed", async () => {
  const [subscriber, client] = [await proxy.raw(), await proxy.raw()];
  await subscriber.pipeline([
    ["SUBSCRIBE", "s:news"],
    ["SSUBSCRIBE", "s:news"],
  ]);
  expect(
    await client.pipeline([
      ["PUBLISH", "s:news", 1],
      ["SPUBLISH", "s:news", 2],
    ]),
  ).toEqual([1, 1]);
});

test("whole-keyspace commands cover the routed keys, and leave a shared pool's other keys alone", async () => {
  const client = await proxy.raw();
  await servers[3].call("SET", "foreign", 1);
  expect(await client.call("RANDOMKEY")).toBeNull();
  const keys = ["k", "s:", "c:"].flatMap((prefix) => range(40, (index) => prefix + index)).sort();
  await client.call("MSET", ...keys.flatMap((key) => [key, 1]));
  expect(await scanAll(client, "COUNT", 7)).toEqual(keys);
  expect((await client.call("KEYS", "*")).sort()).toEqual(keys);
  expect(await client.pipeline([["DBSIZE"], ["WAIT", 0, 0], ["PROXY", "DELMATCH", "*39"]])).toEqual([120, 0, 3]);
  expect(keys).toContain(await client.call("RANDOMKEY"));
  expect(await client.call("SWAPDB", 0, 1)).toEqual(errorOf(/pool shared/));
  await client.pipeline([["SELECT", 2], ["SET", "c:two", 1], ["SELECT", 0], ["FLUSHALL"]]);
  expect(await keysOf(0, 1, 2, 3)).toEqual(["foreign"]);
  expect(await servers[3].call("INFO", "keyspace")).not.toContain("db2");
});

test("a pool's key_prefix does not hide its routes", async () => {
  const main = { listen, servers: [servers[0].address], key_prefix: "app:", routes: { "c:": "other" } };
  const client = await (await startTestProxy({ pools: { main, other: { servers: [servers[3].address] } } })).raw();
  await client.call("MSET", "k", 1, "c:k", 2);
  expect([await keysOf(0), await keysOf(3)]).toEqual([["app:k"], ["app:c:k"]]);
  expect(await scanAll(client)).toEqual(["c:k", "k"]);
});

test("a namespace's FLUSHALL finds databases that only a routed pool uses", async () => {
  const [home, middle, last] = servers.map(({ address }) => [address]);
  const { raw } = await startTestProxy({
    pools: {
      main: { listen, servers: home, key_prefix: "app:", routes: { "c:": "middle" } },
      middle: { servers: middle, routes: { "app:c:far:": "last" } },
      last: { servers: last },
    },
  });
  const client = await raw();
  const sizes = () => Promise.all([1, 2].map((at) => servers[at].call("INFO", "keyspace")));
  await client.pipeline([
    ["SELECT", 3],
    ["SET", "c:k", 1],
    ["SELECT", 4],
    ["SET", "c:far:k", 1],
    ["SELECT", 0],
  ]);
  expect((await sizes()).join()).toMatch(/db3.*db4/s);
  expect(await client.call("FLUSHALL")).toBe("OK");
  expect((await sizes()).join()).not.toMatch(/db\d/);
});

test("FLUSHALL finds databases that only a pool behind a shared pool uses", async () => {
  const [home, middle, last] = servers.map(({ address }) => [address]);
  const { raw } = await startTestProxy({
    pools: {
      main: { listen, servers: home, routes: { "c:": "middle" } },
      middle: { listen, servers: middle, routes: { "c:far:": "last" } },
      last: { servers: last },
    },
  });
  const client = await raw();
  await client.pipeline([
    ["SELECT", 4],
    ["SET", "c:far:k", 1],
    ["SELECT", 0],
  ]);
  expect(await servers[2].call("INFO", "keyspace")).toContain("db4");
  expect(await client.call("FLUSHALL")).toBe("OK");
  expect(await servers[2].call("INFO", "keyspace")).not.toContain("db4");
});

test.each([{}, { key_prefix: "c:" }])("a routed pool with redis_db stays in its database, with %j", async (more) => {
  const { raw } = await startTestProxy({
    pools: {
      main: { listen, servers: [servers[0].address], routes: { "c:c:": "confined" }, ...more },
      confined: { servers: [servers[1].address], redis_db: 5 },
    },
  });
  const [client, neighbour] = [await raw(), await connectRaw(servers[1].address)];
  await neighbour.call("SELECT", 3);
  await neighbour.call("SET", "c:c:foreign", 1);
  await client.call("SET", "c:c:k", 1);
  await client.call("SELECT", 3);
  const refused = errorOf(/pool confined has only one database/);
  expect(await client.call("SET", "c:c:k", 2)).toEqual(refused);
  expect((await client.pipeline([["MULTI"], ["GET", "c:c:foreign"], ["EXEC"]]))[2]).toEqual(refused);
  expect(await client.pipeline([["SET", "k", 1], ["KEYS", "*"], ["DBSIZE"], ["RANDOMKEY"]])).toEqual([
    "OK",
    ["k"],
    1,
    "k",
  ]);
  expect(await scanAll(client)).toEqual(["k"]);
  expect(await client.call("SWAPDB", 0, 3)).toEqual(errorOf(/^ERR/));
  expect(await client.pipeline([["GET", "k"], ["FLUSHDB"], ["SET", "k", 1]])).toEqual(["1", "OK", "OK"]);
  expect(await servers[1].call("INFO", "keyspace")).toContain("db5");
  expect(await client.call("FLUSHALL")).toBe("OK");
  expect(await servers[1].call("INFO", "keyspace")).not.toContain("db5");
  expect(await neighbour.call("KEYS", "*")).toEqual(["c:c:foreign"]);
});

test.each([{ routes: { "c:": "other" } }, { next_level: "other" }])(
  "clients of a pool with redis_db reach no other database through %j",
  async (link) => {
    const { raw } = await startTestProxy({
      pools: {
        main: { listen, servers: [servers[0].address], redis_db: 1, ...link },
        other: { listen, servers: [servers[1].address] },
      },
    });
    const [client, neighbour] = [await raw(), await connectRaw(servers[1].address)];
    await neighbour.call("SELECT", 7);
    await neighbour.call("SET", "c:foreign", 1);
    await client.call("SET", "c:k", 1);
    expect(await client.call("MOVE", "c:k", 7)).toEqual(errorOf(/confined to database 1/));
    expect(await client.pipeline([["FLUSHALL"], ["GET", "c:k"]])).toEqual(["OK", null]);
    expect(await neighbour.call("KEYS", "*")).toEqual(["c:foreign"]);
  },
);

test("tracking by broadcast tells of routed keys, and not of a shared pool's others", async () => {
  const reader = await proxy.raw(3);
  await reader.call("CLIENT", "TRACKING", "ON", "BCAST");
  await servers[3].call("SET", "foreign", 1);
  await servers[3].call("SET", "c:k", 1);
  expect(await reader.next()).toEqual({ push: ["invalidate", ["c:k"]] });
});
