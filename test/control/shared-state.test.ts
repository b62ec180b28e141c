import { expect, test } from "vitest";
import { ADMIN, admin } from "../cache/support.js";
import { runCli, startCli } from "../support/cli.js";
import { startRelay } from "../support/cut.js";
import { startTestProxy } from "../support/proxy.js";
import { freePort, startRedis, startRedises } from "../support/redis.js";
import { until } from "../support/wait.js";
import { clientOf, incrementing, logged, named, numbered, reaches, reshardApi, stateFile, stored } from "./support.js";

const configFor = (shared_state, main, top = {}) => ({ ...top, shared_state, pools: { main: { listen: 0, ...main } } });
const addressOfA = ({ proxy }) => proxy.nodes("main")[0].address;

test("two proxies that prefer different spares give a name to the same one", async () => {
  const [store, a, b, ...spares] = await startRedises(5);
  const start = (order) =>
    startTestProxy(
      configFor(store.address, {
        servers: named([a, b]),
        remove_timeout: 200,
        replacement_hosts: order.map(({ address }) => address),
      }),
    );
  const proxies = await Promise.all([start(spares), start(spares.toReversed())]);
  await a.kill();
  await Promise.all(proxies.map((proxy) => reaches(proxy, "a", "replaced")));
  expect(addressOfA(proxies[0])).toBe(addressOfA(proxies[1]));
  expect(addressOfA(await start(spares))).toBe(addressOfA(proxies[0]));
  await a.restart();
  await proxies[1].proxy.rejoin("main", "a");
  await reaches(proxies[0], "a", "up");
});

test("a rejoin right after a server's return holds, though no proxy has probed it yet", async () => {
  const [store, a, b, c] = await startRedises(4);
  const relay = await startRelay(a.address);
  // With these settings, probes are a second apart.
  const main = { servers: named([relay, b, c]), auto_eject_hosts: true, server_failure_limit: 1, rejoin: "manual" };
  await relay.refuse();
  const config = configFor({ server: store.address, refresh: 100 }, main);
  const pools = [await startTestProxy(config), await startTestProxy(config)];
  for (const pool of pools) {
    await reaches(pool, "a", "removed");
    await logged(pool, /is unreachable/);
  }
  await relay.restore();
  await pools[0].proxy.rejoin("main", "a");
  const stateOfA = ({ proxy }) => proxy.nodes("main")[0].state;
  expect(stateOfA(pools[0])).toBe("up");
  await logged(pools[1], /answers again/);
  for (const pool of pools) await reaches(pool, "a", "up");
  expect(pools[0].logs.filter(({ msg }) => /is ejected/.test(msg))).toHaveLength(1);
});

test("without the store a proxy serves by the last state and changes nothing, and refills a store that lost it", async () => {
  const [store, a, b, ...spares] = await startRedises(5);
  const main = { servers: named([a, b]), remove_timeout: 200, replacement_hosts: spares.map(({ address }) => address) };
  const pool = await startTestProxy(configFor({ server: store.address, refresh: 100 }, main));
  await a.kill();
  await reaches(pool, "a", "replaced");
  await store.kill();
  expect(await (await pool.raw()).call("MSET", ...numbered("k", 40))).toBe("OK");
  await expect(startTestProxy(pool.config)).rejects.toThrow(/cannot use shared_state at/);
  await b.kill();
  await logged(pool, /cannot fail over: cannot use shared_state/);
  expect(pool.proxy.nodes("main")[1].state).toBe("down");
  await store.restart();
  await reaches(pool, "b", "replaced");
  expect(addressOfA(await startTestProxy(pool.config))).toBe(spares[0].address);
});

test("a silent store shows in the metrics", async () => {
  const [store, server] = await startRedises(2);
  const { proxy } = await startTestProxy(configFor(store.address, { servers: named([server]) }, ADMIN));
  const isUp = async () => /^keyloom_shared_state_up (\d)/m.exec(await admin(proxy, "/metrics"))[1] === "1";
  expect(await isUp()).toBe(true);
  await store.kill();
  await until(async () => !(await isUp()));
  expect(JSON.parse(await admin(proxy, "/api/status")).shared_state).toBe("down");
});

test("a discovered list waits for the store", async () => {
  const [store, a, b] = await startRedises(3);
  let found = named([a]);
  const plugins = [{ name: "list", discover: async () => found }];
  const pool = await startTestProxy(
    configFor(store.address, { discovery: { plugin: "list", refresh: 50 } }, { plugins }),
  );
  await reaches(pool, "a", "up");
  await store.kill();
  found = named([a, b]);
  await logged(pool, /discovery failed: cannot use shared_state/);
  expect(pool.proxy.nodes("main")).toHaveLength(1);
  await store.restart();
  await reaches(pool, "b", "up");
});

test.for(["sentinel", "cluster"])("the store may be under %s", async (kind) => {
  const cluster = [
    "--cluster-enabled",
    "yes",
    "--cluster-port",
    String(await freePort()),
    "--cluster-announce-ip",
    "127.0.0.1",
  ];
  const [store, server] = await Promise.all([startRedis({ args: kind === "cluster" ? cluster : [] }), startRedis()]);
  let shared = { cluster: [store.address] };
  if (kind === "cluster") {
    await store.call("CLUSTER", "ADDSLOTSRANGE", 0, 16383);
    await until(async () => /cluster_state:ok/.test(await store.call("CLUSTER", "INFO")));
  } else {
    const config = `sentinel monitor state 127.0.0.1 ${store.port} 1\n`;
    shared = { sentinels: [(await startRedis({ config, args: ["--sentinel"] })).address], master: "state" };
  }
  const config = configFor(shared, { servers: named([server]) });
  const [one, two] = [await startTestProxy(config), await startTestProxy(config)];
  await one.proxy.reload(configFor(shared, { servers: [{ name: "a", address: server.address, weight: 2 }] }));
  await expect.poll(() => two.proxy.nodes("main")[0].weight).toBe(2);
});

test("a proxy that is cut off from the store but not the servers holds back a reshard, and a dead one does not", async () => {
  const [store, ...servers] = await startRedises(3);
  const relay = await startRelay(store.address);
  const top = { admin: { listen: await freePort(), token: "secret" } };
  const main = { servers: named(servers.slice(0, 1)) };
  const pool = await startTestProxy(configFor(store.address, main, top));
  const lagging = await startTestProxy(configFor({ server: relay.address, refresh: 100 }, main));
  const keys = numbered("k", 50);
  await relay.refuse();
  await (await lagging.raw()).pipeline(keys.map((key) => ["SET", key, key]));
  await store.call(
    "HSET",
    "keyloom:state",
    "proxy:crashed",
    `${Date.now() - 1} {"main":{"follows":0,"unreachable":[]}}`,
  );

  const [api, target] = [reshardApi(pool.config), configFor(store.address, { servers: named(servers) })];
  await expect(api.start(target)).rejects.toThrow(
    /: proxy \S+@\S+ has not confirmed the state and may still be serving/,
  );
  await relay.restore();
  await api.finish(target);
  expect(await (await lagging.raw()).call("MGET", ...keys)).toEqual(keys);
});

test("a proxy that lost the store and every server serves nothing until it has read the store again", async () => {
  const [store, server] = await Promise.all((await startRedises(2)).map(({ address }) => startRelay(address)));
  const pool = await startTestProxy(configFor(store.address, { servers: named([server]), timeout: 300 }));
  await Promise.all([store.refuse(), server.refuse()]);
  await logged(pool, /lost shared_state and every server/);
  await server.restore();
  await logged(pool, /server a .* answers again/);
  const client = await pool.raw();
  expect((await client.call("SET", "k", 1)).error).toMatch(/^UNAVAILABLE/);
  await store.restore();
  await expect.poll(() => client.call("SET", "k", 1)).toBe("OK");
});

test("a Sentinel pool swaps one master for another under load", async () => {
  const masters = await startRedises(3);
  const config = named(masters).map(({ name }, i) => `sentinel monitor ${name} 127.0.0.1 ${masters[i].port} 1\n`);
  const sentinels = [(await startRedis({ config: config.join(""), args: ["--sentinel"] })).address];
  const top = { admin: { listen: await freePort(), token: "secret" }, state_file: stateFile() };
  const over = (...names) => ({
    ...top,
    pools: { main: { listen: 0, sentinels, servers: names.map((name) => ({ name })) } },
  });
  const pool = await startTestProxy(over("a", "b"));
  const counters = numbered("n:", 60);
  const load = incrementing([await pool.raw()], counters);
  await load.progress();
  await reshardApi(pool.config).finish(over("b", "c"), { rate: 200 });
  await load.progress();
  await load.stop();
  expect([load.errors, await (await pool.raw()).call("MGET", ...counters)]).toEqual([[], load.expected()]);
  expect((await stored(masters)).map((keys) => keys.length > 0)).toEqual([false, true, true]);
  expect(pool.proxy.nodes("main").map(({ name, address }) => ({ name, address }))).toEqual(named(masters).slice(1));
});

async function fleet(count, storage) {
  const servers = await startRedises(4);
  const adminPort = async () => ({ listen: await freePort() });
  const proxies = [];
  for (let index = 0; index < count; index++) {
    const top = { ...storage, workers: count, admin: await adminPort() };
    const [before, after] = [3, 4].map((n) => ({
      ...top,
      pools: { main: { listen: 0, servers: named(servers.slice(0, n)) } },
    }));
    proxies.push(Object.assign(await startCli(before), { after }));
  }
  const [keys, counters] = [numbered("k:", 3000), numbered("n:", 40)];
  const clients = await Promise.all(proxies.flatMap((proxy) => [clientOf(proxy), clientOf(proxy)]));
  await clients[0].pipeline(keys.map((key) => ["SET", key, key]));
  const load = incrementing(clients, counters);
  await load.progress();
  proxies[0].rewrite(proxies[0].after);
  return { servers, proxies, keys, counters, load };
}

test("counters end exact through a reshard with two proxies of two workers, and only the new server gains keys", async () => {
  const store = await startRedis();
  const { servers, proxies, keys, counters, load } = await fleet(2, { shared_state: store.address });
  const before = await stored(servers);
  const reshard = (flags, input = "") => runCli(["reshard", "main", "-c", proxies[0].file, ...flags], { input });
  expect(await reshard([], "n\n")).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/of 16,384 slots, \d+ of 3,040 keys/),
  });
  expect(await reshard(["--rate", "1000"], "y\n")).toMatchObject({ code: 0, stdout: expect.stringContaining("Done") });
  await load.progress();
  await load.stop();
  expect([load.errors, load.disorder]).toEqual([[], 0]);
  expect(await (await clientOf(proxies[1])).call("MGET", ...counters, ...keys)).toEqual([...load.expected(), ...keys]);
  const after = await stored(servers);
  const arrived = new Set(after[3]);
  expect(after.slice(0, 3)).toEqual(before.slice(0, 3).map((held) => held.filter((key) => !arrived.has(key))));
});

test("a reshard resumes after the proxy is killed, and no acknowledged write is lost", async () => {
  const { servers, proxies, keys, counters, load } = await fleet(1, { state_file: stateFile() });
  const args = ["reshard", "main", "-c", proxies[0].file, "--yes", "--rate"];
  const interrupted = runCli([...args, "100"]);
  await until(async () => (await servers[3].call("DBSIZE")) > 40);
  await proxies[0].kill();
  await load.stop();
  expect(await interrupted).toMatchObject({ code: 1, stderr: expect.stringContaining("resumes with the proxy") });

  const client = await clientOf(await startCli(proxies[0].after));
  expect(await runCli([...args, "0"])).toMatchObject({ code: 0, stdout: expect.stringMatching(/Resuming[\s\S]*Done/) });
  expect(await client.call("MGET", ...keys)).toEqual(keys);
  const unacknowledged = (await client.call("MGET", ...counters)).map((count, i) => count - load.expected()[i]);
  // Each of two clients had at most two increments of a counter under way.
  expect(unacknowledged.filter((count) => count < 0 || count > 4)).toEqual([]);
  expect((await stored(servers)).flat()).toHaveLength(keys.length + counters.length);
});
