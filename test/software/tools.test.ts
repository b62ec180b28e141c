import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { beforeAll, expect, test } from "vitest";
import { which } from "../../scripts/lib/children.js";
import { startPool, type TestPool } from "../support/proxy.js";
import { encode } from "../support/raw.js";

let pool: TestPool;
beforeAll(async () => {
  pool = await startPool();
});

async function run(tool: string, args: string, input?: Buffer) {
  const running = promisify(execFile)(which(`redis-${tool}`, `valkey-${tool}`), ["-p", pool.port, ...args.split(" ")]);
  running.child.stdin.end(input);
  const { stdout, stderr } = await running;
  return stdout + stderr;
}

test("redis-cli loads with --pipe, lists with --scan and finds the largest keys with --bigkeys", async () => {
  const keys = Array.from({ length: 2000 }, (_, n) => `user:${n}`);
  const load = [...keys.map((key) => ["SET", key, "v"]), ["SET", "long", "x".repeat(999)], ["RPUSH", "list", 1, 2, 3]];
  expect(await run("cli", "--pipe", Buffer.concat(load.map(encode)))).toContain("errors: 0, replies: 2002");
  for (const server of pool.servers) expect(await server.call("DBSIZE")).toBeGreaterThan(400);

  expect([...new Set((await run("cli", "--scan --pattern user:*")).trim().split("\n"))].sort()).toEqual(keys.sort());
  const report = await run("cli", "--bigkeys");
  expect(report).toMatch(/Biggest string found .*long.* has 999 bytes/);
  expect(report).toMatch(/Biggest +list found .*list.* has 3 items/);
  expect(await run("cli", "-3 MGET user:1 none user:2")).toBe("v\n\nv\n");
});

test("redis-benchmark runs its tests without an error or a warning", async () => {
  const tests = "ping,set,get,incr,lpush,rpop,sadd,hset,spop,zadd,zpopmin,lrange_100,mset";
  const report = await run("benchmark", `--csv -n 200 -c 5 -P 4 -r 1000 -t ${tests}`);
  expect(report).not.toMatch(/error|warn/i);
  expect(report).toContain('"MSET (10 keys)"');
  expect(await (await pool.raw()).call("LLEN", "mylist")).toBeGreaterThanOrEqual(200);
});
