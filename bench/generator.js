// The loads that redis-benchmark cannot make: a skewed mix, a fixed rate, and idle clients.
import { setTimeout as sleep } from "node:timers/promises";
import { withConnections } from "./connection.js";
import { residentMb } from "./machine.js";

const MIX_BATCHES = 2000;
const WRITE_SHARE = 0.1;
const FILL_DEPTH = 50;
const SETTLE = 1000;
// Multiples of an irrational number cover [0, 1) evenly, so every contender gets the same requests with no seed.
const spread = (index, irrational) => (index * irrational) % 1;

const bulk = (text) => `$${text.length}\r\n${text}\r\n`;
const command = (...args) => `*${args.length}\r\n${args.map(bulk).join("")}`;
/** Named as redis-benchmark names its keys. */
const keyAt = (index) => `key:${String(index).padStart(12, "0")}`;

/** In the mix, 9% of the values have 1 KB and 1% have 16 KB. */
function valueAt(load, index) {
  if (load.driver === "mix" && index % 10 === 9) return "x".repeat(index % 100 === 99 ? 16_384 : 1024);
  return "x".repeat(load.size);
}

const get = (load, index) => [command("GET", keyAt(index)), bulk(valueAt(load, index))];
const set = (load, index) => [command("SET", keyAt(index), valueAt(load, index)), "+OK\r\n"];
const times = (length, make) => Array.from({ length }, (_, index) => make(index));
const batch = (pairs) => ({
  request: Buffer.from(pairs.map(([request]) => request).join("")),
  reply: Buffer.from(pairs.map(([, reply]) => reply).join("")),
});

function percentiles(latencies) {
  const sorted = Float64Array.from(latencies).sort();
  return { p50: sorted[Math.floor(sorted.length * 0.5)], p99: sorted[Math.floor(sorted.length * 0.99)] };
}

/** Stores every key, so that reads hit, and reads one back. */
export function fill(port, load) {
  // No more at once than the load itself sends, or filling would set the peak of memory.
  const step = Math.min(load.clients, FILL_DEPTH);
  return withConnections(port, 1, async ([connection]) => {
    for (let first = 0; first < load.keys; first += step) {
      await connection.exchange(batch(times(Math.min(step, load.keys - first), (index) => set(load, first + index))));
    }
    await connection.exchange(batch([get(load, load.keys - 1)]));
  });
}

/** Nine reads to one write, on keys whose popularity falls as one over their rank. Latency is per pipeline. */
export function mix(port, load, seconds) {
  const pick = (index) => {
    const rank = Math.floor((load.keys + 1) ** spread(index, Math.SQRT2)) - 1;
    return (spread(index, Math.E) < WRITE_SHARE ? set : get)(load, rank);
  };
  const batches = times(MIX_BATCHES, (n) => batch(times(load.pipeline, (index) => pick(n * load.pipeline + index))));
  return withConnections(port, load.clients, async (connections) => {
    const latencies = [];
    const start = performance.now();
    let sent = 0;
    await Promise.all(
      connections.map(async (connection) => {
        while (performance.now() - start < seconds * 1000) {
          latencies.push(await connection.exchange(batches[sent++ % MIX_BATCHES]));
        }
      }),
    );
    return { requests: sent * load.pipeline, seconds: (performance.now() - start) / 1000, ...percentiles(latencies) };
  });
}

/** Sends what is due every millisecond whether or not replies have come, so a stall counts for all that it delays. */
export function openLoop(port, load, seconds) {
  const reads = times(load.keys, (index) => batch([get(load, index)]));
  const requests = Math.ceil(load.rate * seconds);
  return withConnections(port, load.clients, async (connections) => {
    const latencies = new Float64Array(requests);
    let [sent, answered] = [0, 0];
    let failure;
    const record = (latency) => {
      latencies[answered++] = latency;
    };
    const fail = (error) => {
      failure = error;
    };
    const start = performance.now();
    while (answered < requests) {
      const due = Math.min(requests, ((performance.now() - start) * load.rate) / 1000);
      for (; sent < due; sent++) connections[sent % load.clients].exchange(reads[sent % load.keys]).then(record, fail);
      await sleep(1);
      if (failure) throw failure;
    }
    return { requests, seconds: (performance.now() - start) / 1000, ...percentiles(latencies) };
  });
}

/** Resident memory with no client, and with many that each sent one PING. */
export async function idle({ port, pid }, load) {
  await sleep(SETTLE);
  const idleMb = residentMb(pid);
  const ping = batch([[command("PING"), "+PONG\r\n"]]);
  return withConnections(port, load.clients, async (connections) => {
    for (const connection of connections) await connection.exchange(ping);
    await sleep(SETTLE);
    return { idleMb, addedMb: residentMb(pid) - idleMb };
  });
}
