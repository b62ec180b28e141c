/** One proxy, never restarted, through round after round. Each round's history and keys are dropped once checked. */
import { readdirSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { checkFlat } from "./check/flat.js";
import { check } from "./check/index.js";
import { until, visit } from "./connect.js";
import { KINDS } from "./kinds.js";
import { runRound } from "./round.js";
import { withSite } from "./site.js";

/** The others kill the proxy, need new servers for each round, or add little to these. */
export const SOAK_KINDS = ["plain", "failover-clean", "reshard", "sentinel", "cluster", "copies", "near-cache"];
/** Milliseconds between a client's bursts, and between rounds. */
const [PAUSE, REST] = [200, 7000];
/** Probes go ten times in this, and idle pools would be most of the load. */
const REMOVE_TIMEOUT = 1500;

function measure(pids) {
  const sum = (figure) => pids.reduce((total, pid) => total + figure(pid), 0);
  return {
    megabytes: Math.round(sum((pid) => /VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1] / 1024)),
    descriptors: sum((pid) => readdirSync(`/proc/${pid}/fd`).length),
  };
}

function lighten(kind) {
  async function fleet(undo, random) {
    const started = await kind.fleet(undo, random);
    started.settings.remove_timeout &&= REMOVE_TIMEOUT;
    return started;
  }
  return { ...kind, fleet, ballast: kind.ballast && kind.ballast / 5 };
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
  const kinds = Object.fromEntries(names.map((name) => [name, lighten(KINDS[name])]));
  return withSite(kinds, { seed, workers: 2 }, async (site) => {
    const samples = [];
    const deadline = performance.now() + minutes * 60_000;
    for (let count = 0; performance.now() < deadline; count++) {
      const name = names[count % names.length];
      const { kind, fleet } = site.pools[name];
      const history = await runRound(site, name, { seed: `${seed}.${count}`, seconds, pause: PAUSE });
      const sample = measure(site.proxies[0].pids());
      samples.push(sample);
      const title = `round ${count} ${name}, ${sample.megabytes} MB, ${sample.descriptors} descriptors`;
      report.add(title, { history, violations: check(history, kind.promise), settings: fleet.settings });
      await empty(fleet);
      await sleep(REST);
    }
    return checkFlat(samples);
  });
}
