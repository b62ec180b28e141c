import { expect } from "vitest";
import { startCli } from "../support/cli.js";
import type { startPool } from "../support/proxy.js";
import { connectRaw } from "../support/raw.js";
import { freePort, startRedis, startRedises } from "../support/redis.js";
import { until } from "../support/wait.js";

export type Pool = Awaited<ReturnType<typeof startPool>>;

/** Matches an error reply by its text. */
export const errorLike = (pattern: RegExp) => ({ error: expect.stringMatching(pattern) });

/** One field of INFO, as a number. `from` is a server or a client. */
export async function infoField(from, name: string) {
  return Number(new RegExp(`^${name}:(.*)`, "m").exec(await from.call("INFO"))?.[1]);
}

export async function sumOf(servers, name: string) {
  const values = await Promise.all(servers.map((server) => infoField(server, name)));
  return values.reduce((sum, value) => sum + value, 0);
}

export function untilBlocked(client, count: number) {
  return until(async () => (await infoField(client, "blocked_clients")) === count, `${count} blocked clients`);
}

export function many<T>(count: number, make: (index: number) => T | Promise<T>) {
  return Promise.all(Array.from({ length: count }, (_, index) => make(index)));
}

export async function startReplica(primary) {
  const replica = await startRedis({ args: ["--replicaof", primary.host, primary.port] });
  await until(async () => /state=online/.test(await primary.call("INFO", "replication")), "the replica is online");
  return replica;
}

/** The real command with two workers. Clients that connect in turn land on both. */
export async function startTwoWorkers() {
  const [servers, port] = await Promise.all([startRedises(3), freePort()]);
  const listen = `127.0.0.1:${port}`;
  await startCli({ workers: 2, pools: { main: { listen, servers: servers.map((server) => server.address) } } });
  return { servers, raw: (protocol = 2) => connectRaw(listen, { protocol }) };
}
