import { expect } from "vitest";
import { callsOf } from "../support/cluster.js";
import { until } from "../support/wait.js";

export const ADMIN = { admin: { listen: "127.0.0.1:0" } };

export async function admin(proxy, path) {
  const { host, port } = proxy.adminAddress;
  return (await fetch(`http://${host}:${port}${path}`)).text();
}

/** A figure of the pool `main`, as /metrics shows it. */
export async function figure(proxy, name) {
  return Number(new RegExp(`^keyloom_${name}\\{pool="main"\\} (\\S+)`, "m").exec(await admin(proxy, "/metrics"))?.[1]);
}

/** How often the servers have run a command. */
export async function calls(servers, command) {
  const counts = await Promise.all(servers.map((server) => callsOf(server, command)));
  return counts.reduce((sum, count) => sum + count);
}

/** Repeats a read until the near cache answers it. */
export function cached(client, servers, ...read) {
  return until(async () => {
    await client.call(...read);
    const before = await calls(servers, "pttl");
    const reads = await calls(servers, read[0].toLowerCase());
    await client.call(...read);
    return (await calls(servers, "pttl")) === before && (await calls(servers, read[0].toLowerCase())) === reads;
  });
}

export const failing = (pattern) => ({ error: expect.stringMatching(pattern) });
