import { renameSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { tempDir } from "../support/cleanup.js";
import { freePort, startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";
import { startDns } from "./dns.js";
import { errorOf, range, startMain } from "./support.js";

let a;
let twin;
let b;

beforeAll(async () => {
  const port = await freePort();
  [a, twin, b] = await Promise.all([startRedis({ port }), startRedis({ port, host: "127.0.0.2" }), startRedis()]);
});

const listed = ({ proxy }) => proxy.nodes("main").map(({ name, address, weight }) => `${name} ${address} ${weight}`);
const complained = ({ logs }, pattern) => until(() => logs.some(({ msg }) => pattern.test(msg)), String(pattern));

function listFile(content) {
  const file = join(tempDir(), "servers.txt");
  writeFileSync(file, content);
  return file;
}

test("the proxy starts before a name resolves, follows its addresses, and keeps the last good list", async () => {
  const dns = await startDns();
  const running = await startMain({
    discovery: { dns: "redis.test", port: a.port, resolvers: [dns.address], refresh: 50 },
  });
  const client = await running.raw();
  const held = client.call("SET", "dns", 1);
  await complained(running, /ENOTFOUND.*no servers yet/);
  dns.records["redis.test"] = ["127.0.0.1"];
  expect(await held).toBe("OK");
  dns.records["redis.test"] = ["127.0.0.2", "127.0.0.1"];
  await expect.poll(() => listed(running)).toEqual([a, twin].map(({ address }) => `${address} ${address} 1`));
  dns.records["redis.test"] = [];
  await complained(running, /ENODATA.*last good list stays/);
  expect(await client.call("MSET", ...range(20).flatMap((key) => [key, 1]))).toBe("OK");
  expect(await twin.call("DBSIZE")).toBeGreaterThan(0);
});

test("an SRV target that gets another address keeps its keys", async () => {
  const dns = await startDns();
  dns.records["_redis._tcp.test"] = [
    { target: "b.test", port: b.port, weight: 2 },
    { target: "a.test", port: a.port },
  ];
  dns.records["b.test"] = ["127.0.0.1"];
  const running = await startMain({ discovery: { srv: "_redis._tcp.test", resolvers: [dns.address], refresh: 50 } });
  await complained(running, /ENOTFOUND a\.test/);
  const owners = [];
  for (const server of [a, twin]) {
    dns.records["a.test"] = [server.host];
    await expect
      .poll(() => listed(running))
      .toEqual([`a.test:${a.port} ${server.address} 1`, `b.test:${b.port} ${b.address} 2`]);
    await (await running.raw()).call("MSET", ...range(60).flatMap((key) => [`srv:${key}`, 1]));
    owners.push((await server.call("KEYS", "srv:*")).sort());
  }
  expect(owners[0]).not.toEqual([]);
  expect(owners[1]).toEqual(owners[0]);
});

test("with no resolvers, a name is looked up through the system", async () => {
  const running = await startMain({ discovery: { dns: "localhost", port: b.port } });
  await (await running.raw()).call("SET", "system", 1);
  expect(await b.call("GET", "system")).toBe("1");
});

test("a watched file is followed at once, and an empty, broken or missing one changes nothing", async () => {
  const file = listFile(`# the fleet\r\n${a.address}:1 a\r\n\r\n`);
  const running = await startMain({ discovery: { file, refresh: "1h" } });
  await expect.poll(() => listed(running)).toEqual([`a ${a.address} 1`]);
  renameSync(listFile(`${a.address}:1 a\n${b.address}:3 b # new\n`), file);
  const both = [`a ${a.address} 1`, `b ${b.address} 3`];
  await expect.poll(() => listed(running)).toEqual(both);
  for (const [content, complaint] of [
    ["", /it lists no server/],
    [`${a.address}\nnonsense`, /"nonsense" is not host:port/],
    [`${a.address}:1 a\n${b.address}:1 a`, /two servers are named a/],
    [`redis://:hunter2@${a.address}`, /has a login or TLS/],
  ]) {
    writeFileSync(file, content);
    await complained(running, complaint);
  }
  rmSync(file);
  await complained(running, /does not exist/);
  expect(listed(running)).toEqual(both);
  expect(JSON.stringify(running.logs)).not.toContain("hunter2");
});

test.each([
  ["a YAML list", (address) => `- { name: a, address: ${address}, weight: 2 }`],
  ["a JSON list", (address) => JSON.stringify([{ name: "a", address, weight: 2 }], null, 2)],
  ["a servers key", (address) => `servers:\n  - ${address}:2 a`],
])("the file may hold %s", async (_, content) => {
  const running = await startMain({ discovery: { file: listFile(content(a.address)) } });
  await expect.poll(() => listed(running)).toEqual([`a ${a.address} 2`]);
});

test("include and exclude match names and addresses, and a reload changes them", async () => {
  const file = listFile(`${a.address} live-a\n${twin.address} live-twin\n${b.address} test-b`);
  const running = await startMain({ discovery: { file, include: ["live-*"], exclude: ["127.0.0.2:*"] } });
  await expect.poll(() => listed(running)).toEqual([`live-a ${a.address} 1`]);
  await running.proxy.reload({
    pools: { main: { ...running.config.pools.main, discovery: { file, exclude: ["live-*"] } } },
  });
  await expect.poll(() => listed(running)).toEqual([`test-b ${b.address} 1`]);
  const none = await startMain({ discovery: { file, include: ["x"] }, timeout: 100 });
  expect(await (await none.raw()).call("GET", "k")).toEqual(errorOf(/^UNAVAILABLE pool main knows no server/));
  await complained(none, /include and exclude leave no server/);
});

test("an async function gives the list, and a failure of it keeps the last one", async () => {
  const file = listFile(JSON.stringify([{ name: "a", address: a.address }]));
  const module = `${file}.mjs`;
  const discover = `async () => JSON.parse(await readFile(${JSON.stringify(file)}, "utf8"))`;
  writeFileSync(
    module,
    `import { readFile } from "node:fs/promises"; export default { name: "mine", discover: ${discover} };`,
  );
  const running = await startMain({ discovery: { plugin: "mine", refresh: 50 } }, { plugins: [module] });
  const client = await running.raw();
  expect(await client.call("SET", "plugin", 1)).toBe("OK");
  rmSync(file);
  await complained(running, /ENOENT.*last good list stays/);
  expect(await client.call("GET", "plugin")).toBe("1");
});

test("a discovered server is failed over like any other", async () => {
  const file = listFile(`127.0.0.1:${await freePort()} gone`);
  const running = await startMain({
    discovery: { file },
    remove_timeout: 200,
    replacement_hosts: [(await startRedis()).address],
  });
  expect(await (await running.raw()).call("INCR", "spare")).toBe(1);
});

test("the list follows the answers of a plugin object's discover function", async () => {
  let answer = async () => [`${a.address} a`];
  const plugins = [{ name: "finder", discover: () => answer() }];
  const running = await startMain({ discovery: { plugin: "finder", refresh: 50 } }, { plugins });
  const client = await running.raw();
  expect(await client.call("SET", "found", 1)).toBe("OK");
  expect(await a.call("GET", "found")).toBe("1");
  answer = async () => [{ name: "b", address: b.address, weight: 2 }];
  await expect.poll(() => listed(running)).toEqual([`b ${b.address} 2`]);
  answer = () => Promise.reject(new Error("the list is away"));
  await complained(running, /the list is away.*last good list stays/);
  await client.call("SET", "found", 2);
  expect(await b.call("GET", "found")).toBe("2");
});
