import { expect, test } from "vitest";
import { startTestProxy } from "../support/proxy.js";
import { freePort, startRedises } from "../support/redis.js";
import { startSentinels } from "../support/sentinel.js";
import { until } from "../support/wait.js";
import { named, numbered, reaches, reshardApi, stateFile, stored } from "./support.js";

test("proxies go on agreeing after their store fails over to a replica that lagged", async () => {
  const [{ groups, addresses }, [a, b, ...spares]] = await Promise.all([
    startSentinels({ names: ["state"], downAfter: 300 }),
    startRedises(4),
  ]);
  const [{ master, replicas }] = groups;
  const start = (order) =>
    startTestProxy({
      shared_state: { sentinels: addresses, master: "state" },
      pools: {
        main: {
          listen: 0,
          servers: named([a, b]),
          remove_timeout: 200,
          replacement_hosts: order.map(({ address }) => address),
        },
      },
    });
  const proxies = [await start(spares), await start(spares.toReversed())];
  const homes = ({ proxy }) => ["a", "b"].map((name) => proxy.nodes("main").find((node) => node.name === name).address);

  await a.kill();
  for (const proxy of proxies) await reaches(proxy, "a", "replaced");
  const [first] = homes(proxies[0]);
  await master.kill();
  await replicas[0].call("CONFIG", "SET", "replica-read-only", "no");
  await replicas[0].call("DEL", "keyloom:state");
  await until(async () => (await replicas[0].call("ROLE"))[0] === "master");
  await b.kill();
  for (const proxy of proxies) await reaches(proxy, "b", "replaced");

  const second = spares.find(({ address }) => address !== first).address;
  for (const proxy of [...proxies, await start(spares)]) expect(homes(proxy)).toEqual([first, second]);
});

test("a move goes on after a master that it drains has failed over", async () => {
  const { groups, addresses } = await startSentinels({ names: ["a", "b"], downAfter: 300 });
  const top = { admin: { listen: await freePort(), token: "secret" }, state_file: stateFile() };
  const over = (name) => ({
    ...top,
    pools: { main: { listen: 0, timeout: "30s", sentinels: addresses, servers: [{ name }] } },
  });
  const pool = await startTestProxy(over("a"));
  const [client, api, keys] = [await pool.raw(), reshardApi(pool.config), numbered("k:", 300)];
  const [source, target] = groups;
  await client.pipeline(keys.map((key) => ["SET", key, "old"]));
  await until(async () => (await source.replicas[0].call("DBSIZE")) === keys.length);
  await api.start(over("b"), { rate: 1 });
  await api.reaches("moving");
  const [changed, deleted] = [keys.slice(0, 50), keys.slice(50, 100)];
  await client.pipeline([...changed.map((key) => ["SET", key, "new"]), ["DEL", ...deleted]]);
  await until(async () => (await source.replicas[0].call("DBSIZE")) <= 200);

  await source.master.kill();
  const expected = keys.map((key) => (changed.includes(key) ? "new" : deleted.includes(key) ? null : "old"));
  expect(await client.call("MGET", ...keys.slice(0, 150))).toEqual(expected.slice(0, 150));
  await api.finish(over("b"));
  expect(await client.call("MGET", ...keys)).toEqual(expected);
  expect((await stored([source.replicas[0], target.master])).map(({ length }) => length)).toEqual([0, 250]);
});
