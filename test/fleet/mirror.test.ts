import { beforeAll, beforeEach, expect, test } from "vitest";
import { callsOf } from "../support/cluster.js";
import { startTestProxy } from "../support/proxy.js";
import { startRedises } from "../support/redis.js";
import { until } from "../support/wait.js";
import { listen, range } from "./support.js";

let servers;
let shadow;

beforeAll(async () => {
  servers = await startRedises(3);
  shadow = servers[2];
});

beforeEach(() =>
  Promise.all(servers.flatMap((server) => [server.call("FLUSHALL"), server.call("CONFIG", "RESETSTAT")])),
);

async function start(mirror = {}) {
  const [a, b, c] = servers.map(({ address }) => address);
  const main = { listen, servers: [a, b], mirror: { pool: "shadow", ...mirror } };
  return (await startTestProxy({ pools: { main, shadow: { servers: [c], timeout: "1m" } } })).raw();
}

test("the mirror ends with the same data, whatever the kind of command", async () => {
  const client = await start();
  const sha = await client.call("SCRIPT", "LOAD", "return redis.call('APPEND', KEYS[1], 's')");
  await client.pipeline(
    range(50).flatMap((index) => [
      ["MSET", "a", index, "b", index, "c", index],
      ["APPEND", "a", "x"],
    ]),
  );
  await client.pipeline([
    ["EVALSHA", sha, 1, "a"],
    ["RPUSH", "q", 1, 2],
    ["BLPOP", "q", 0],
    ["MULTI"],
    ["INCR", "b"],
    ["EXEC"],
  ]);
  await client.pipeline([["WATCH", "c"], ["INCR", "c"], ["MULTI"], ["SET", "c", "aborted"], ["EXEC"]]);
  await client.pipeline([["FLUSHALL"], ["SET", "end", 1]]);
  await until(() => shadow.call("GET", "end"));
  expect([await shadow.call("MGET", "a", "b", "c"), await shadow.call("LRANGE", "q", 0, -1)]).toEqual([
    ["49xs", "50", "50"],
    ["2"],
  ]);
});

test("a share takes the same keys every time, in single and in split commands", async () => {
  const client = await start({ share: "25%" });
  const keys = range(1000, (index) => `key:${index}`);
  await client.pipeline([["MSET", ...keys.flatMap((key) => [key, 1])], ...keys.map((key) => ["INCR", key])]);
  await until(
    async () => (await shadow.call("DBSIZE")) > 0 && (await callsOf(shadow, "incr")) === (await shadow.call("DBSIZE")),
  );
  const values = (await shadow.call("MGET", ...keys)).filter(Boolean);
  expect(new Set(values)).toEqual(new Set(["2"]));
  expect(Math.abs(values.length - 250)).toBeLessThan(50);
});

test.each([
  ["writes", "set", "get"],
  ["reads", "get", "set"],
])("commands: %s copies only those", async (commands, copied, left) => {
  await (await start({ commands })).pipeline([
    ["SET", "k", 1],
    ["GET", "k"],
    ["SET", "k", 1],
    ["GET", "k"],
  ]);
  await until(async () => (await callsOf(shadow, copied)) === 2);
  expect(await callsOf(shadow, left)).toBe(0);
});

test("a frozen mirror holds up no client, and copies beyond the limit are dropped", async () => {
  const client = await start();
  await client.call("SET", "n", 0);
  await until(() => shadow.call("GET", "n"));
  shadow.freeze();
  const replies = await client.pipeline(range(12_000, () => ["INCR", "n"])).finally(shadow.thaw);
  expect(replies.at(-1)).toBe(12_000);
  await until(async () => (await client.call("SET", "end", 1)) && shadow.call("GET", "end"));
  expect(Math.abs(Number(await shadow.call("GET", "n")) - 10_000)).toBeLessThan(2);
});
