import { once } from "node:events";
import { createClient } from "redis";
import { beforeAll, expect, test } from "vitest";
import { cleanup } from "../support/cleanup.js";
import { startPool, type TestPool } from "../support/proxy.js";

const entries = (prefix: string) => Object.fromEntries(Array.from({ length: 40 }, (_, n) => [prefix + n, String(n)]));

let pool: TestPool;
beforeAll(async () => {
  pool = await startPool();
});

test("ioredis works with its default options", async () => {
  const [redis, other] = [pool.ioredis(), pool.ioredis()];
  const data = entries("io:");
  await redis.mset(data);
  expect(await redis.mget(Object.keys(data))).toEqual(Object.values(data));
  expect((await redis.scanStream({ match: "io:*" }).toArray()).flat().sort()).toEqual(Object.keys(data).sort());
  expect(await redis.pipeline().incr("io:1").incr("io:2").exec()).toEqual([
    [null, 2],
    [null, 3],
  ]);
  await redis.watch("{h}a");
  expect(await redis.multi().hset("{h}a", { f: 1 }).hgetall("{h}a").exec()).toEqual([
    [null, 1],
    [null, { f: "1" }],
  ]);

  // After its first EVAL, a defined command is sent as EVALSHA, whichever server has the key.
  redis.defineCommand("peek", { numberOfKeys: 1, lua: "return redis.call('GET', KEYS[1])" });
  for (let n = 10; n < 20; n++) expect(await redis.peek(`io:${n}`)).toBe(String(n));

  const popped = other.blpop(pool.keyOn("a"), pool.keyOn("b"), 0);
  await redis.rpush(pool.keyOn("b"), "job");
  expect(await popped).toEqual([pool.keyOn("b"), "job"]);
  await other.subscribe("io");
  const heard = once(other, "message");
  expect(await redis.publish("io", "hello")).toBe(1);
  expect(await heard).toEqual(["io", "hello"]);
  expect(await redis.quit()).toBe("OK");
});

test("node-redis works with its default options", async () => {
  const redis = await createClient({ url: `redis://${pool.address}` }).connect();
  const other = await redis.duplicate().connect();
  for (const client of [redis, other]) cleanup(() => client.destroy());
  const data = entries("node:");
  await redis.mSet(data);
  expect(await redis.mGet(Object.keys(data))).toEqual(Object.values(data));
  const scanned = [];
  for await (const keys of redis.scanIterator({ MATCH: "node:*" })) scanned.push(...keys);
  expect(scanned.sort()).toEqual(Object.keys(data).sort());

  await redis.watch("node:1");
  await other.incr("node:1");
  await expect(redis.multi().incr("node:1").exec()).rejects.toThrow(/watched keys/);
  expect(await redis.multi().incr("node:1").get("node:1").exec()).toEqual([3, "3"]);
  const scores = [..."cd"].map((name) => pool.keyOn(name));
  await Promise.all(scores.map((key) => redis.zAdd(key, { value: "m", score: 1.5 })));
  expect(await redis.zUnionWithScores(scores)).toEqual([{ value: "m", score: 3 }]);

  const heard = [];
  await other.pSubscribe("node*", (message) => heard.push(message));
  expect(await redis.publish("node", "hello")).toBe(1);
  await expect.poll(() => heard).toEqual(["hello"]);
  expect((await redis.clientInfo()).id).toBe(await redis.clientId());
});
