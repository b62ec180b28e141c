import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { cleanup, tempDir } from "../support/cleanup.js";
import { startCli, writeConfig } from "../support/cli.js";
import { startTestProxy } from "../support/proxy.js";
import { connectRaw } from "../support/raw.js";
import { freePort, startRedis, startRedises } from "../support/redis.js";
import { until } from "../support/wait.js";
import { ADMIN, failing, figure } from "./support.js";

const never = () => new Promise(() => {});

async function start(plugin, pool = {}, top = {}) {
  const servers = await startRedises(2);
  const main = { listen: "127.0.0.1:0", servers: servers.map(({ address }, at) => `${address} s${at}`), ...pool };
  const started = await startTestProxy({ ...ADMIN, plugins: [{ name: "p", ...plugin }], ...top, pools: { main } });
  return { ...started, servers, client: await started.raw() };
}

test("an async hook observes without being waited for, and a sync one is waited for", async () => {
  const seen = [];
  const note = (command, reply) => seen.push(`${command.args.join(" ")} > ${reply}`) && never();
  const { client } = await start({
    hooks: [
      { mode: "async", commands: ["GET"], before: never, after: note },
      { mode: "sync", commands: ["set"], after: () => sleep(20).then(() => seen.push("waited")) },
    ],
  });
  await client.call("SET", "k", "v");
  expect(seen).toEqual(["waited"]);
  expect(await client.call("GET", "k")).toBe("v");
  expect(seen).toEqual(["waited", "GET k > v"]);
});

test("a pipe hook rewrites, answers or refuses, in the client's order and inside transactions", async () => {
  const before = async ({ keys, args }) => {
    await sleep(5);
    const verdicts = {
      alias: { args: ["SET", "k", args[2]] },
      known: { reply: [1, null] },
      secret: { refuse: "no\r\n+OK" },
    };
    return verdicts[keys[0]];
  };
  const after = (_, reply) => ({ reply: `${reply}!` });
  const { client } = await start({
    hooks: [
      { mode: "pipe", commands: ["set"], before },
      { mode: "pipe", commands: ["getdel"], after },
    ],
  });
  const replies = await client.pipeline([
    ...[
      ["SET", "alias", "1"],
      ["GET", "k"],
      ["SET", "secret", "x"],
      ["EXISTS", "secret"],
    ],
    ...[["MULTI"], ["SET", "known", "x"], ["SET", "alias", "2"], ["GETDEL", "k"], ["EXEC"]],
    ...[["MULTI"], ["SET", "k", "3"], ["SET", "secret", "x"], ["EXEC"], ["GET", "k"]],
  ]);
  expect(replies.filter((reply) => reply !== "QUEUED")).toEqual([
    ...["OK", "1", failing(/^REFUSED .*no {2}\+OK/), 0, "OK", [[1, null], "OK", "2!"], "OK", failing(/^REFUSED/), null],
  ]);
});

test("a plugin that throws, hangs or returns nonsense fails that call only", async () => {
  const faults = { throws: () => JSON.parse("{"), hangs: never, nonsense: () => ({ args: ["NOSUCH"] }) };
  const plugin = {
    hooks: [{ mode: "pipe", before: ({ keys }) => faults[keys[0]]?.() }],
    loaders: [{ prefix: "load:", load: (key) => faults[key.slice(5)]() }],
    warmers: [{ warm: faults.throws }, { warm: never }],
  };
  const { client, proxy, logs } = await start(plugin, {}, { plugin_timeout: 50 });
  for (const key of Object.keys(faults).flatMap((name) => [name, `load:${name}`]))
    expect(
      await client.pipeline([
        ["GET", key],
        ["SET", "k", "v"],
      ]),
      key,
    ).toEqual([failing(/^PLUGIN .*'p'/), "OK"]);
  await until(async () => (await figure(proxy, "plugin_failures_total")) === 8);
  expect(logs.some(({ msg }) => msg.includes("warmer of plugin p failed"))).toBe(true);
});

test.each([{}, { copies: 2 }, { key_prefix: "app:", near_cache: {} }])(
  "in a pool with %j a loader fills a miss once for all clients, and remembers absence",
  async (pool) => {
    const loads = [];
    const load = (key) => loads.push(key) && sleep(30, key === "user:none" ? undefined : `loaded ${key}`);
    const { raw, client } = await start({ loaders: [{ prefix: "user:", ttl: 60_000, absentTtl: 60_000, load }] }, pool);
    const clients = await Promise.all([2, 3, 2, 3].map((protocol) => raw(protocol)));
    for (const reply of await Promise.all(clients.map((each) => each.call("MGET", "user:1", "user:none", "other"))))
      expect(reply).toEqual(["loaded user:1", null, null]);
    expect(await client.call("GET", "user:none")).toBe(null);
    expect(loads.sort()).toEqual(["user:1", "user:none"]);
    expect(await client.call("TTL", "user:1")).toBeGreaterThan(50);
    const pipeline = [
      ["GET", "user:2"],
      ["MSET", "user:2", "mine", "x", "1"],
      ["GET", "x"],
      ["GET", "user:2"],
    ];
    expect(await client.pipeline(pipeline)).toEqual(["loaded user:2", "OK", "1", "mine"]);
  },
);

test("a load does not undo a delete that was made while it ran", async () => {
  let finish;
  const load = () => new Promise((resolve) => (finish = resolve));
  const { raw, client } = await start({ loaders: [{ prefix: "", load }] }, {}, { plugin_timeout: 10_000 });
  const reply = (await raw()).call("GET", "k");
  await until(() => finish);
  await client.call("DEL", "k");
  finish("stale");
  await reply;
  expect(await client.call("EXISTS", "k")).toBe(0);
});

test("a warmer has run when the proxy is ready, and runs again on its interval", async () => {
  let runs = 0;
  const warm = async () => (++runs === 2 ? undefined : [{ key: "runs", value: String(runs), ttl: 60_000 }]);
  const { client } = await start({ warmers: [{ interval: 30, warm }] }, { key_prefix: "app:" });
  expect(await client.call("TTL", "runs")).toBeGreaterThan(50);
  await until(async () => Number(await client.call("GET", "runs")) > 2);
});

test("with several workers, a warmer and a load still run once", async () => {
  const [server, port, dir] = [await startRedis(), await freePort(), tempDir()];
  const source = `import { appendFileSync } from "node:fs";
    import { setTimeout } from "node:timers/promises";
    export default ({ log }) => ({ name: "p",
      warmers: [{ warm: () => appendFileSync(log, "warm ") }],
      loaders: [{ prefix: "", load: (key) => (appendFileSync(log, key), setTimeout(20, "v")) }] });`;
  const plugins = [{ module: writeConfig(source, join(dir, "p.mjs")), options: { log: join(dir, "log") } }];
  await startCli({
    workers: 2,
    plugins,
    plugin_timeout: "10s",
    pools: { main: { listen: port, servers: [server.address] } },
  });
  const clients = await Promise.all([1, 2, 3, 4].map(() => connectRaw(`127.0.0.1:${port}`)));
  for (const key of "abcdefgh")
    expect(await Promise.all(clients.map((client) => client.call("GET", key)))).toEqual(["v", "v", "v", "v"]);
  expect(readFileSync(join(dir, "log"), "utf8")).toBe("warm abcdefgh");
});

test("a custom hash places keys, and a key that it fails on fails alone", async () => {
  const hash = (key) => Number(String(key).split(":")[0]);
  const { client, servers, proxy } = await start({ hash }, { hash_plugin: "p", distribution: "modula" });
  const replies = await client.pipeline([
    ["MSET", "0:a", "v", "1:a", "v", "x{3}", "v"],
    ["GET", "word"],
    ["GET", "0:a"],
  ]);
  expect(replies).toEqual(["OK", failing(/^PLUGIN the hash/), "v"]);
  expect((await servers[1].call("KEYS", "*")).sort()).toEqual(["1:a", "x{3}"]);
  expect((await proxy.locate("main", "5:z")).server).toBe("s1");
});

test.each([
  [{ hooks: [{ mode: "later", before() {} }] }, {}, /hooks\.0\.mode/],
  [{ hooks: [{ mode: "sync", commands: ["auth"], before() {} }] }, {}, /answered by the proxy/],
  [{ warmers: [{ pools: ["mian"], warm() {} }] }, {}, /no pool .*mian/],
  [{ warmers: [] }, { hash_plugin: "p" }, /has a hash function/],
  [{ module: "./no-such-plugin.mjs", name: undefined }, {}, /no-such-plugin/],
])("the plugin %j stops the start with the reason", async (plugin, pool, reason) => {
  const entry = plugin.module ?? { name: "p", ...plugin };
  const main = { listen: 0, servers: [`127.0.0.1:${await freePort()}`], ...pool };
  await expect(startTestProxy({ plugins: [entry], pools: { main } })).rejects.toThrow(reason);
});

test("lifecycle, topology and command events go to diagnostics_channel, without values", async () => {
  const events = { lifecycle: [], topology: [], command: [] };
  const listen = (name) => {
    const listener = (event) => events[name].push(event);
    subscribe(`keyloom:${name}`, listener);
    cleanup(() => unsubscribe(`keyloom:${name}`, listener));
  };
  for (const name of ["lifecycle", "topology"]) listen(name);
  const { client, proxy } = await start({ warmers: [] });
  await client.call("GET", "k");
  listen("command");
  await client.pipeline([
    ["SET", "k", "hidden"],
    ["LPOP", "k"],
  ]);
  await proxy.reload();
  await proxy.close();
  expect(events.command).toMatchObject([
    { name: "set", keys: [Buffer.from("k")] },
    { name: "lpop", error: "WRONGTYPE" },
  ]);
  expect(Object.keys(events.command[0])).not.toContain("args");
  expect(events.lifecycle.map(({ phase }) => phase)).toEqual(["starting", "ready", "reloaded", "stopping", "stopped"]);
  expect(events.topology).toContainEqual(expect.objectContaining({ kind: "reloaded" }));
});

test("no waiter on a load remembers an absence that a write overtook", async () => {
  const finishes = [];
  const load = () => (finishes.length > 0 ? "fresh" : new Promise((resolve) => finishes.push(resolve)));
  const loaders = [{ prefix: "", absentTtl: 60_000, load }];
  const { raw, client } = await start({ loaders }, {}, { plugin_timeout: 10_000 });
  const reply = (await raw()).call("MGET", "k", "k");
  await until(() => finishes.length > 0);
  await client.call("DEL", "k");
  finishes[0](undefined);
  expect(await reply).toEqual([null, null]);
  expect(await client.call("GET", "k")).toBe("fresh");
});

test("a pool that does not listen may have warmers, but no hooks or loaders", async () => {
  const [home, server] = await startRedises(2);
  const main = { listen: "127.0.0.1:0", servers: [home.address], routes: { "i:": "inner" } };
  const pools = { main, inner: { servers: [server.address] } };
  const startWith = (kind, part) =>
    startTestProxy({ plugins: [{ name: "p", [kind]: [{ pools: ["inner"], ...part }] }], pools });
  await expect(startWith("hooks", { mode: "sync", before() {} })).rejects.toThrow(/inner.* does not listen/);
  await expect(startWith("loaders", { prefix: "", load() {} })).rejects.toThrow(/inner.* does not listen/);
  await startWith("warmers", { warm: () => [{ key: "i:k", value: "v" }] });
  expect(await server.call("GET", "i:k")).toBe("v");
});

test.each([2, 3])("in RESP%i a reply that a hook gives back keeps its types", async (protocol) => {
  const { raw } = await start({ hooks: [{ mode: "pipe", after: (_, reply) => ({ reply }) }] });
  const [ours, theirs] = [await raw(protocol), await connectRaw((await startRedis()).address, { protocol })];
  const script = `SET k v|HSET h f 1|HGETALL h|ZADD z 1.5 m|ZSCORE z m|ZRANGE z 0 -1 WITHSCORES|SADD s m|SMEMBERS s
LPOP none 2|GET none|INCRBY n 9007199254740993|INCR k`;
  for (const line of script.split(/[|\n]/)) {
    const args = line.split(" ");
    expect(String(await ours.callRaw(...args)), line).toBe(String(await theirs.callRaw(...args)));
  }
});

test("a hook changes a map, or answers with one", async () => {
  const { raw, client } = await start({
    hooks: [
      { mode: "pipe", before: ({ keys }) => (String(keys) === "made" ? { reply: new Map([["f", 0.5]]) } : undefined) },
      { mode: "pipe", commands: ["hgetall"], after: (_, reply) => ({ reply: [...reply, "added", "x"] }) },
    ],
  });
  await client.call("HSET", "h", "f", 1);
  expect(await (await raw(3)).call("HGETALL", "h")).toEqual({ f: "1", added: "x" });
  expect(String(await (await raw(3)).callRaw("GET", "made"))).toBe("%1\r\n$1\r\nf\r\n,0.5\r\n");
  expect(await client.call("GET", "made")).toEqual(["f", "0.5"]);
});

test("a hook cannot put a shared link into subscriber mode", async () => {
  const { client } = await start({
    hooks: [{ mode: "pipe", commands: ["strlen"], before: () => ({ args: ["subscribe", "x"] }) }],
  });
  expect(
    await client.pipeline([
      ["STRLEN", "x"],
      ["GET", "x"],
    ]),
  ).toEqual([failing(/^PLUGIN/), null]);
});

test.each([{ next_level: "far" }, { routes: { "u:": "far" } }])("a loader stores in copies behind %j", async (link) => {
  const [home, ...far] = (await startRedises(3)).map(({ address }) => address);
  let loads = 0;
  const { raw } = await startTestProxy({
    plugins: [{ name: "p", loaders: [{ prefix: "u:", load: () => String(++loads) }] }],
    pools: { main: { listen: 0, servers: [home], ...link }, far: { servers: far, copies: 2 } },
  });
  const client = await raw();
  expect([await client.call("GET", "u:1"), await client.call("GET", "u:1")]).toEqual(["1", "1"]);
});
