import { expect, test } from "vitest";
import { startPool, startTestProxy } from "../support/proxy.js";
import { errorLike, many } from "./support.js";

async function start(pool = {}) {
  const started = await startPool({ servers: 3, pool });
  const [a, b, c] = [..."abc"].map((name) => started.keyOn(name));
  return { ...started, a, b, c, client: await started.raw() };
}

test("a command that would write to two servers gets CROSSSLOT with a hint, and writes nothing", async () => {
  const { client, a, b } = await start();
  await client.call("RPUSH", a, "x");
  const commands = [
    ...["RENAME", "RENAMENX", "RPOPLPUSH"].map((name) => [name, a, b]),
    ["SMOVE", a, b, "x"],
    ["LMOVE", a, b, "LEFT", "LEFT"],
    ["BLMOVE", a, b, "LEFT", "LEFT", 0],
    ["MSETNX", a, 1, b, 1],
  ];
  for (const reply of await client.pipeline(commands))
    expect(reply).toEqual(errorLike(/^CROSSSLOT .*hash tag.*best_effort/));
  expect(await client.pipeline([["LRANGE", a, 0, -1], ["DBSIZE"]])).toEqual([["x"], 1]);
});

test("sources over max_staged_bytes are refused, while a large source that can stay put is not", async () => {
  const { client, a, b, c } = await start({ limits: { max_staged_bytes: "4kb" } });
  await client.pipeline([
    ["SADD", a, ...(await many(500, (n) => `member${n}`))],
    ["SADD", b, "member7"],
  ]);
  expect(await client.call("SUNIONSTORE", c, a, b)).toEqual(errorLike(/max_staged_bytes \(4096\)/));
  expect(await client.call("SINTER", b, a)).toEqual(["member7"]);
  expect(await client.call("DBSIZE")).toBe(2);
});

test("COPY and RENAME between servers keep the time to live", async () => {
  const { client, a, b, c } = await start({ cross_shard: "best_effort" });
  const replies = await client.pipeline([
    ["SET", a, "v", "EX", 1000],
    ["COPY", a, b],
    ["RENAME", b, c],
    ["TTL", c],
  ]);
  expect(replies[3]).toBeGreaterThan(900);
  expect(replies[3]).toBeLessThanOrEqual(1000);
});

test("under best_effort the source is kept when the destination's server is down, and scripts still need one", async () => {
  const { client, servers, keyOn, a, b } = await start({
    cross_shard: "best_effort",
    offline_queue: false,
    dead_reads: "miss",
  });
  const set = keyOn("a", "set");
  await client.pipeline([
    ["RPUSH", a, "x"],
    ["SADD", set, "x"],
  ]);
  expect(await client.call("EVAL", "return 1", 2, a, b)).toEqual(errorLike(/^CROSSSLOT/));
  await servers[1].kill();
  const moves = [
    ["RENAME", a, b],
    ["LMOVE", a, b, "LEFT", "LEFT"],
    ["SMOVE", set, b, "x"],
    ["MSETNX", b, 1, `{${a}}new`, 1],
  ];
  for (const reply of await client.pipeline(moves)) expect(reply).toEqual(errorLike(/^(UNAVAILABLE|INDOUBT) .*'b'/));
  const transaction = await client.pipeline([["MULTI"], ["SET", b, "x"], ["DEL", a], ["EXEC"]]);
  expect(transaction[3]).toEqual([errorLike(/^UNAVAILABLE/), errorLike(/^UNAVAILABLE/)]);
  expect((await servers[0].call("KEYS", "*")).sort()).toEqual([a, set].sort());
});

test("clients that race to move elements between servers neither lose nor repeat one", async () => {
  const { client, raw, a, b } = await start({ cross_shard: "best_effort" });
  const elements = await many(120, String);
  await client.call("RPUSH", a, ...elements);
  await many(6, async () => {
    const mover = await raw();
    while (await mover.call("LMOVE", a, b, "LEFT", "RIGHT"));
  });
  expect(await client.call("LRANGE", b, 0, -1)).toEqual(elements);
});

test("moves in opposite directions at once lose nothing", async () => {
  const { client, raw, a, b } = await start({ cross_shard: "best_effort" });
  await client.call("SADD", a, "m");
  await many(4, async (index) => {
    const keys = index % 2 ? [a, b] : [b, a];
    await (await raw()).pipeline(await many(20, () => (index < 2 ? ["SMOVE", ...keys, "m"] : ["RENAME", ...keys])));
  });
  expect(await client.pipeline([["SUNION", a, b], ["DBSIZE"]])).toEqual([["m"], 1]);
});

test.each([
  ["SMOVE", ["m"]],
  ["RENAME", []],
])("%s in opposite directions through two proxies loses nothing", async (command, member) => {
  const { client, config, a, b } = await start({ cross_shard: "best_effort" });
  const other = await (await startTestProxy(config)).raw();
  for (let round = 0; round < 20; round++) {
    await client.pipeline([a, b].map((key) => ["SADD", key, "m"]));
    await Promise.all([client.call(command, a, b, ...member), other.call(command, b, a, ...member)]);
    expect(await client.call("SUNION", a, b)).toEqual(["m"]);
  }
});

test("a full server's own error comes through a staged command", async () => {
  const { client, servers, a, b } = await start();
  await client.call("SADD", a, "x");
  await servers[1].call("CONFIG", "SET", "maxmemory", 1);
  expect(await client.call("SUNIONSTORE", b, a)).toEqual(errorLike(/^OOM /));
});

test("MGET over a frozen server gives one error that names it", async () => {
  const { client, servers, a, b, c } = await start({ timeout: 400 });
  await client.call("MSET", a, "a", b, "b", c, "c");
  servers[1].freeze();
  expect(await client.call("MGET", a, b, c)).toEqual(errorLike(/server 'b'.*timed out/));
  expect(await client.call("GET", a)).toBe("a");
});

test("with dead_reads: miss, a frozen server's keys read as missing, and writes to them still fail", async () => {
  const { client, servers, keyOn, a, b, c } = await start({ timeout: 400, dead_reads: "miss" });
  const set = keyOn("a", "set");
  await client.pipeline([
    ["MSET", a, "a", b, "b", c, "c"],
    ["SADD", set, "x"],
  ]);
  servers[1].freeze();
  expect(await client.call("MGET", a, b, c)).toEqual(["a", null, "c"]);
  const reads = [
    ["GET", b],
    ["HGETALL", b],
    ["TTL", b],
    ["EXISTS", a, b],
    ["XREAD", "STREAMS", b, 0],
    ["SUNION", b, set],
  ];
  expect(await client.pipeline(reads)).toEqual([null, [], -2, 1, null, ["x"]]);
  for (const reply of await client.pipeline([
    ["SET", b, 1],
    ["SUNIONSTORE", set, b],
  ]))
    expect(reply).toEqual(errorLike(/'b'/));
  expect(await client.call("SCARD", set)).toBe(1);
  servers[1].thaw();
  await expect.poll(() => client.call("GET", b)).toBe("b");
});
