import { spawnSync } from "node:child_process";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { startChild, which } from "../../scripts/lib/children.js";
import { describeStats } from "../../src/admin/stats-port.js";
import { cleanup } from "../support/cleanup.js";
import { startCli, writeConfig } from "../support/cli.js";
import { connectRaw } from "../support/raw.js";
import { freePort, startRedises } from "../support/redis.js";
import { until } from "../support/wait.js";

const NUTCRACKER = which("nutcracker") ?? "nutcracker";

const readStats = async (port) => JSON.parse(await text(connect(port, "127.0.0.1")));

/** Field names in order, with the type of each value. */
const shapeOf = (value) =>
  typeof value === "object" ? Object.entries(value).map(([name, inner]) => [name, shapeOf(inner)]) : typeof value;

async function startNutcracker(config, flags) {
  const child = startChild(NUTCRACKER, ["-c", writeConfig(config), ...flags]);
  cleanup(() => child.kill());
}

async function startProxy(start, servers, more = "") {
  const [port, statsPort] = [await freePort(), await freePort()];
  const config = `alpha:
  listen: 127.0.0.1:${port}
  redis: true${more}
  servers:
    - ${servers[0].address}:1 first
    - ${servers[1].address}:1
`;
  await start(config, ["-a", "127.0.0.1", "-s", String(statsPort), "-i", "50"]);
  await until(() => readStats(statsPort));
  return { connect: () => connectRaw(`127.0.0.1:${port}`), stats: () => readStats(statsPort), statsPort };
}

test("after the same traffic, the stats port gives nutcracker's fields and counts", async () => {
  const servers = await startRedises(2);
  const keys = Array.from({ length: 40 }, (_, index) => `${index}:key`);
  const results = [];
  for (const start of [startNutcracker, startCli]) {
    const proxy = await startProxy(start, servers);
    const [client, leaver] = [await proxy.connect(), await proxy.connect()];
    await client.pipeline([...keys.map((key) => ["SET", key, "value"]), ...keys.map((key) => ["GET", key])]);
    await client.call("MGET", ...keys);
    await leaver.end();
    // nutcracker sums its figures on a timer.
    const settled = ({ alpha }) =>
      alpha.client_eof === 1 && alpha.first.responses + alpha[servers[1].address].responses >= 82;
    results.push(await until(() => proxy.stats().then((stats) => settled(stats) && stats)));
  }

  const [theirs, ours] = results;
  expect(shapeOf(ours)).toEqual(shapeOf(theirs));
  const { version, uptime, timestamp, total_connections, ...comparable } = theirs;
  // nutcracker 0.5 has this field but never counts it.
  expect(ours).toMatchObject({ ...comparable, alpha: { ...theirs.alpha, fragments: 2 } });
  expect(Math.abs(ours.timestamp - timestamp)).toBeLessThan(60);
  expect(ours.total_connections).toBeGreaterThan(ours.curr_connections);
});

test("an ejection is counted and dated, also for a reader that closes its side first", async () => {
  const servers = await startRedises(2);
  const proxy = await startProxy(startCli, servers, "\n  auto_eject_hosts: true\n  server_failure_limit: 1");
  const [client, before] = [await proxy.connect(), Date.now()];
  const reads = Array.from({ length: 40 }, (_, index) => ["GET", `${index}:key`]);
  await client.pipeline(reads);
  await servers[0].kill();
  await client.pipeline(reads);
  await expect.poll(async () => (await proxy.stats()).alpha.server_ejects).toBe(1);
  const { alpha } = JSON.parse(await text(connect(proxy.statsPort, "127.0.0.1").end()));
  expect(alpha.first.server_ejected_at).toBeGreaterThan(before * 1000);
  expect(alpha.first.server_eof + alpha.first.server_err).toBeGreaterThan(0);
});

test("the description of the stats lists nutcracker's fields in its order", () => {
  const fields = (description) => description.match(/^ {2}\w+|^\w+ stats:/gm);
  expect(fields(describeStats())).toEqual(fields(spawnSync(NUTCRACKER, ["-D"], { encoding: "utf8" }).stderr));
});
