import { createClient } from "redis";
import { beforeAll, expect, test } from "vitest";
import { cleanup } from "../support/cleanup.js";
import { startPool } from "../support/proxy.js";
import { errorLike, many, type Pool } from "./support.js";

let pool: Pool;
beforeAll(async () => {
  pool = await startPool();
});

const invalidation = (keys) => ({ push: ["invalidate", keys] });

async function tracker(...modes) {
  const [reader, writer] = await many(2, () => pool.raw(3));
  expect(await reader.call("CLIENT", "TRACKING", "ON", ...modes)).toBe("OK");
  return { reader, writer };
}

test("a tracking client hears once of each key that it has read, on any server", async () => {
  const { reader, writer } = await tracker();
  const keys = [..."abcd"].map((name) => pool.keyOn(name));
  await reader.call("MGET", ...keys);
  for (const key of keys) {
    await writer.pipeline([
      ["SET", `{${key}}unread`, 1],
      ["SET", key, 1],
      ["SET", key, 2],
    ]);
    expect(await reader.next()).toEqual(invalidation([key]));
  }
  await reader.pipeline([
    ["GET", keys[0]],
    ["CLIENT", "TRACKING", "OFF"],
  ]);
  await writer.call("SET", keys[0], 3);
  expect(await reader.call("GET", keys[0])).toBe("3");
});

test("BCAST reports a prefix, and NOLOOP leaves out the client's own writes", async () => {
  const { reader, writer } = await tracker("BCAST", "PREFIX", "p:", "NOLOOP");
  await reader.call("SET", "p:own", 1);
  await writer.call("MSET", "q:1", 1, "p:1", 1);
  expect(await reader.next()).toEqual(invalidation(["p:1"]));
  expect(await reader.call("CLIENT", "TRACKINGINFO")).toEqual({
    flags: ["on", "bcast", "noloop"],
    redirect: 0,
    prefixes: ["p:"],
  });
});

test("OPTIN tracks only the command after CLIENT CACHING", async () => {
  const { reader, writer } = await tracker("OPTIN");
  await reader.pipeline([
    ["GET", "{o}1"],
    ["CLIENT", "CACHING", "YES"],
    ["GET", "{o}2"],
    ["GET", "{o}3"],
  ]);
  await writer.call("MSET", "{o}1", 1, "{o}3", 1, "{o}2", 1);
  expect(await reader.next()).toEqual(invalidation(["{o}2"]));
});

test("a flush or a lost link invalidates everything", async () => {
  const flushed = await tracker();
  await flushed.writer.call("FLUSHALL");
  expect(await flushed.reader.next()).toEqual(invalidation(null));
  const { reader } = await tracker();
  await pool.servers[2].restart();
  expect(await reader.next()).toEqual(invalidation(null));
});

test("tracking in RESP2 says what to do", async () => {
  expect(await (await pool.raw()).call("CLIENT", "TRACKING", "ON")).toEqual(errorLike(/HELLO 3/));
});

test("node-redis's client-side cache serves hits and follows writes", async () => {
  const { port, raw } = await startPool();
  const cached = await createClient({ socket: { port }, RESP: 3, clientSideCache: { ttl: 0 } }).connect();
  cleanup(() => cached.destroy());
  const writer = await raw();
  for (const key of ["a", "b", "c", "d"]) {
    await writer.call("SET", key, "old");
    expect([await cached.get(key), await cached.get(key)]).toEqual(["old", "old"]);
    await writer.call("SET", key, "new");
    await expect.poll(() => cached.get(key)).toBe("new");
  }
  expect(cached.clientSideCache.stats().hitCount).toBeGreaterThanOrEqual(4);
});

test("what is read on a leased link is invalidated at once", async () => {
  const { reader, writer } = await tracker();
  await writer.call("XADD", "leased", "*", "f", "v");
  reader.send("XREAD", "BLOCK", 10, "STREAMS", "leased", 0);
  expect(await many(2, () => reader.next())).toEqual([{ leased: expect.any(Array) }, invalidation(["leased"])]);
  await reader.pipeline([["WATCH", "w"], ["MULTI"], ["EVAL", "return redis.call('GET', KEYS[1])", 1, "w"], ["EXEC"]]);
  expect(await reader.next()).toEqual(invalidation(["w"]));
});
