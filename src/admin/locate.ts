import type { Config } from "../config/model.js";
import type { AdminHost, KeyLocation } from "./host.js";

/** Follows `routes` to the last pool: the longest prefix wins, with or without the pool's `key_prefix` before it. */
function routed(config: Config, pool: string, key: Buffer): string {
  const { routes, key_prefix = "" } = config.pools[pool];
  const [route] = routes
    .flatMap(({ prefix, pool }) => [prefix, key_prefix + prefix].map((text) => ({ start: Buffer.from(text), pool })))
    .filter(({ start }) => start.equals(key.subarray(0, start.length)))
    .sort((a, b) => b.start.length - a.start.length);
  return route === undefined ? pool : routed(config, route.pool, key);
}

/** The pool that holds a key which a client of `pool` names, and the name that it has there. */
export function destination(config: Config, pool: string, key: Buffer): { pool: string; key: Buffer } {
  const stored = Buffer.concat([Buffer.from(config.pools[pool].key_prefix ?? ""), key]);
  return { pool: routed(config, pool, stored), key: stored };
}

export async function locateKey(host: AdminHost, pool: string, key: Buffer): Promise<KeyLocation> {
  const stored = destination(host.config, pool, key);
  const location = await host.locate(stored.pool, stored.key);
  if (location.server === undefined) throw new Error(`pool ${stored.pool} has no servers yet: see "keyloom status"`);
  return location;
}
