import { beforeAll, beforeEach, expect, test } from "vitest";
import { startPool } from "../support/proxy.js";
import { until } from "../support/wait.js";
import { errorLike, many, type Pool, sumOf } from "./support.js";

let pool: Pool;
beforeAll(async () => {
  pool = await startPool({ pool: { admin_commands: true } });
});
beforeEach(() => Promise.all(pool.servers.map((server) => server.call("FLUSHALL"))).then(() => {}));

test("a refused command aborts the transaction, and an error while it runs does not", async () => {
  const client = await pool.raw();
  const aborted = await client.pipeline([["MULTI"], ["SET", "k", "a"], ["GET"], ["EXEC"], ["GET", "k"]]);
  expect(aborted.slice(2)).toEqual([errorLike(/wrong number/), errorLike(/^EXECABORT .*previous errors/), null]);
  const ran = await client.pipeline([["MULTI"], ["SET", "k", "a"], ["INCR", "k"], ["PING"], ["GET", "k"], ["EXEC"]]);
  expect(ran.at(-1)).toEqual(["OK", errorLike(/not an integer/), "PONG", "a"]);
});

test("misplaced transaction commands get Redis's errors", async () => {
  const replies = await (await pool.raw()).pipeline([
    ["EXEC"],
    ["DISCARD"],
    ["MULTI"],
    ["MULTI"],
    ["WATCH", "k"],
    ["EXEC"],
  ]);
  expect(replies).toEqual([
    { error: "ERR EXEC without MULTI" },
    { error: "ERR DISCARD without MULTI" },
    "OK",
    { error: "ERR MULTI calls can not be nested" },
    { error: "ERR WATCH inside MULTI is not allowed" },
    [],
  ]);
});

test("a server's own refusal of a queued command comes with EXECABORT, and nothing runs", async () => {
  const client = await pool.raw();
  await client.call("CONFIG", "SET", "maxmemory", 1);
  const replies = await client.pipeline([["MULTI"], ["SET", "k", 1], ["EXEC"], ["CONFIG", "SET", "maxmemory", 0]]);
  expect(replies[2]).toEqual(errorLike(/^EXECABORT .*OOM/));
  expect(await client.call("EXISTS", "k")).toBe(0);
});

test.each([2, 3])("WATCH fails EXEC after another client's write, unless it was dropped (RESP%i)", async (protocol) => {
  const [client, other] = await many(2, () => pool.raw(protocol));
  const attempt = async (...between) => {
    await client.pipeline([["WATCH", "k"], ...between]);
    await other.call("SET", "k", "theirs");
    return (await client.pipeline([["MULTI"], ["SET", "k", "mine"], ["EXEC"]]))[2];
  };
  expect(await attempt()).toBeNull();
  expect(await client.call("GET", "k")).toBe("theirs");
  expect(await attempt(["UNWATCH"])).toEqual(["OK"]);
  expect(await attempt(["MULTI"], ["DISCARD"])).toEqual(["OK"]);
});

test("a client's writes before WATCH do not fail its EXEC, and those after it do", async () => {
  const client = await pool.raw();
  const transaction = [["MULTI"], ["INCR", "k"], ["EXEC"]];
  const replies = await client.pipeline([["SET", "k", 1], ["WATCH", "k"], ...transaction, ["GET", "k"]]);
  expect(replies.slice(-2)).toEqual([[2], "2"]);
  expect((await client.pipeline([["WATCH", "k"], ["SET", "k", 1], ...transaction])).at(-1)).toBeNull();
});

test("check-and-set loops of many clients lose no update", async () => {
  await many(8, async () => {
    const client = await pool.raw();
    for (let done = 0; done < 10; ) {
      const [, value] = await client.pipeline([
        ["WATCH", "n"],
        ["GET", "n"],
      ]);
      if ((await client.pipeline([["MULTI"], ["SET", "n", Number(value) + 1], ["EXEC"]]))[2]) done++;
    }
  });
  expect(await (await pool.raw()).call("GET", "n")).toBe("80");
});

test("a WATCH whose link was lost fails its EXEC", async () => {
  const client = await pool.raw();
  const key = pool.keyOn("b");
  await client.call("WATCH", key);
  await pool.servers[1].call("CLIENT", "KILL", "TYPE", "normal");
  await until(async () => (await client.call("GET", key)) === null);
  expect((await client.pipeline([["MULTI"], ["SET", key, 1], ["EXEC"]]))[2]).toBeNull();
  expect(await client.call("EXISTS", key)).toBe(0);
});

test("a transaction or a WATCH that spans servers gets CROSSSLOT and writes nothing", async () => {
  const client = await pool.raw();
  const [a, b] = [pool.keyOn("a"), pool.keyOn("b")];
  const spanning = await client.pipeline([["MULTI"], ["SET", a, 1], ["SET", b, 1], ["EXEC"]]);
  const watched = await client.pipeline([["WATCH", a], ["MULTI"], ["SET", b, 1], ["EXEC"]]);
  for (const replies of [spanning, watched]) expect(replies[3]).toEqual(errorLike(/^CROSSSLOT .*hash tag/));
  expect(await client.call("DBSIZE")).toBe(0);
});

test("10,000 transactions keep the number of connections to the servers flat", async () => {
  const pool = await startPool();
  const client = await pool.raw();
  const run = (count: number, guard: (key: string) => string[][]) =>
    client.pipeline(
      Array.from({ length: count }, (_, n) => [...guard(`k${n}`), ["MULTI"], ["INCR", `k${n}`], ["EXEC"]]).flat(),
    );
  const watch = (key: string) => [["WATCH", key]];
  await run(50, () => []);
  await run(50, watch);
  const before = await sumOf(pool.servers, "total_connections_received");
  const replies = [...(await run(9500, () => [])), ...(await run(500, watch))];
  expect(replies.filter(Array.isArray)).toHaveLength(10_000);
  // Asking opens one connection to each server, and a health probe may open another.
  expect(await sumOf(pool.servers, "total_connections_received")).toBeLessThanOrEqual(before + 8);
});
