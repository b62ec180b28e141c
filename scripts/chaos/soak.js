/** One proxy, never restarted, through round after round. Each round's history and keys are dropped once checked. */
import { readdirSync, readFileSync } from "node:fs";
import { checkFlat } from "./check/flat.js";
import { check } from "./check/index.js";
import { until, visit } from "./connect.js";
import { killProxy, killWorker } from "./faults.js";
import { KINDS } from "./kinds.js";
import { runRound } from "./round.js";
import { withSite } from "./site.js";

/** The others need a new proxy or new servers for each round. */
export const SOAK_KINDS = [
  "plain",
  "failover-keep",
  "failover-clean",
  "reshard",
  "sentinel",
  "cluster",
  "copies",
  "near-cache",
];
const LIGHT_PAUSE = 150;

function measure(pids) {
  const sum = (figure) => pids.reduce((total, pid) => total + figure(pid), 0);
  return {
    megabytes: Math.round(sum((pid) => /VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1] / 1024)),
    descriptors: sum((pid) => readdirSync(`/proc/${pid}/fd`).length),
  };
}

function withoutKills(kind) {
  const tracks = kind.tracks.map((faults) => faults.filter((fault) => fault !== killWorker && fault !== killProxy));
  return { ...kind, tracks };
}

/** Also rewrites the append-only file, or restarts would take ever longer. */
async function empty(fleet) {
  for (const { port } of await fleet.holders()) {
    await visit(port, async (redis) => {
      await redis.flushall();
      await until(() => redis.bgrewriteaof(), "a server to rewrite its log");
    });
  }
}

/** Returns what is wrong with the proxy's memory and descriptors. Needs Linux. */
export function soak(names, { seed, minutes, seconds }, report) {
  const kinds = Object.fromEntries(names.map((name) => [name, withoutKills(KINDS[name])]));
  return withSite(kinds, { seed, workers: 2 }, async (site) => {
    const samples = [];
    const deadline = performance.now() + minutes * 60_000;
    for (let count = 0; performance.now() < deadline; count++) {
      const name = names[count % names.length];
      const { kind, fleet } = site.pools[name];
      const history = await runRound(site, name, { seed: `${seed}.${count}`, seconds, pause: LIGHT_PAUSE });
      const sample = measure(site.proxies[0].pids());
      samples.push(sample);
      const title = `round ${count} ${name}, ${sample.megabytes} MB, ${sample.descriptors} descriptors`;
      report.add(title, { history, violations: check(history, kind.promise), settings: fleet.settings });
      await empty(fleet);
    }
    return checkFlat(samples);
  });
}
