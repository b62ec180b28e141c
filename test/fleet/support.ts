import { expect } from "vitest";
import { startTestProxy } from "../support/proxy.js";

export const listen = "127.0.0.1:0";

export const startMain = (pool, top = {}) => startTestProxy({ ...top, pools: { main: { listen, ...pool } } });

export const errorOf = (pattern) => ({ error: expect.stringMatching(pattern) });

export const range = (count, make = (index) => index) => Array.from({ length: count }, (_, index) => make(index));

/** Repeats `step` without pause. The function that it returns stops that, and gives the number of steps. */
export function repeat(step) {
  let going = true;
  const done = (async () => {
    let count = 0;
    while (going) await step(count++);
    return count;
  })();
  done.catch(() => {});
  return () => {
    going = false;
    return done;
  };
}

export async function scanAll(client, ...options) {
  const keys = new Set();
  let cursor = "0";
  do {
    const [next, page] = await client.call("SCAN", cursor, ...options);
    for (const key of page) keys.add(key);
    cursor = next;
  } while (cursor !== "0");
  return [...keys].sort();
}

/** PROXY NODES, through a RESP3 client. */
export async function nodesOf(client, ...fields) {
  return (await client.call("PROXY", "NODES")).map((node) => fields.map((field) => node[field]).join(" "));
}
