import { execFileSync } from "node:child_process";
import { which } from "../scripts/lib/children.js";
import { startRedisServer } from "../scripts/lib/redis-server.js";
import { startContender } from "./contenders.js";
import { fill, idle, mix, openLoop } from "./generator.js";
import { cpuMicroseconds, peakMb } from "./machine.js";
import { redisBenchmark } from "./redis-benchmark.js";

const WARM_UP_SECONDS = 1;
const FIRST_GUESS_RATE = 500;

const DRIVERS = {
  // It runs for a count, not a time, so each run is sized by the rate of the one before.
  "redis-benchmark": ({ port, rate }, load, seconds) => redisBenchmark(port, load, rate * seconds),
  mix: ({ port }, load, seconds) => mix(port, load, seconds),
  "open-loop": ({ port }, load, seconds) => openLoop(port, load, seconds),
};

function median(numbers) {
  const sorted = numbers.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function readsServed(servers) {
  return servers.reduce((total, { port }) => {
    const info = execFileSync(which("redis-cli", "valkey-cli"), ["-p", String(port), "info", "commandstats"]);
    return total + Number(/cmdstat_get:calls=(\d+)/.exec(info)?.[1] ?? 0);
  }, 0);
}

async function runOnce(entrant, load, seconds, shards) {
  const servers = entrant.name === "redis" ? [entrant] : shards;
  const readsBefore = load.countReads && readsServed(servers);
  const cpuBefore = cpuMicroseconds(entrant.pid);
  const run = await DRIVERS[load.driver](entrant, load, seconds);
  const cpu = (cpuMicroseconds(entrant.pid) - cpuBefore) / run.requests;
  entrant.rate = run.requests / run.seconds;
  const reads = load.countReads && { readShare: (readsServed(servers) - readsBefore) / run.requests };
  return { seconds: run.seconds, rate: entrant.rate, cpu, p50: run.p50, p99: run.p99, ...reads };
}

async function warmUp(entrant, load, servers) {
  await fill(entrant.port, load);
  const start = performance.now();
  do await runOnce(entrant, load, WARM_UP_SECONDS / 2, servers);
  while (performance.now() - start < WARM_UP_SECONDS * 1000);
}

async function inTurn(entrants, step) {
  for (const entrant of entrants) {
    try {
      await step(entrant);
    } catch (error) {
      throw new Error(`${entrant.name} failed: ${error.message}\nIts last output:\n${entrant.output().slice(-2000)}`);
    }
  }
}

function summarise({ name, pid, samples }) {
  const medians = Object.keys(samples[0]).map((field) => [field, median(samples.map((sample) => sample[field]))]);
  return { contender: name, ...Object.fromEntries(medians), peakMb: peakMb(pid), samples };
}

/** Runs one load on fresh servers against fresh contenders, which take turns. Gives the medians for each. */
export async function measure(load, names, setting) {
  const servers = await Promise.all(Array.from({ length: load.servers }, () => startRedisServer()));
  const entrants = [];
  try {
    for (const name of names) {
      const running = await startContender(name, { ...setting, servers });
      entrants.push({ ...running, name, rate: FIRST_GUESS_RATE, samples: [] });
    }
    if (load.driver === "idle") {
      await inTurn(entrants, async (entrant) => entrant.samples.push(await idle(entrant, load)));
    } else {
      await inTurn(entrants, (entrant) => warmUp(entrant, load, servers));
      for (let round = 0; round < setting.rounds; round++) {
        const first = round % entrants.length;
        await inTurn([...entrants.slice(first), ...entrants.slice(0, first)], async (entrant) =>
          entrant.samples.push(await runOnce(entrant, load, setting.seconds, servers)),
        );
      }
    }
    return entrants.map(summarise);
  } finally {
    // V8 writes a profile only on an orderly exit.
    await Promise.all(entrants.map((entrant) => entrant.kill(setting.profile ? "SIGTERM" : "SIGKILL")));
    await Promise.all(servers.map((server) => server.kill()));
  }
}
