import type { Config } from "../config/model.js";
import { routedPool } from "../config/routes.js";
import type { AdminHost, KeyLocation } from "./host.js";

/** The pool that holds a key which a client of `pool` names, and the name that it has there. */
export function destination(config: Config, pool: string, key: Buffer): { pool: string; key: Buffer } {
  const stored = Buffer.concat([Buffer.from(config.pools[pool].key_prefix ?? ""), key]);
  return { pool: routedPool(config, pool, stored), key: stored };
}

export async function locateKey(host: AdminHost, pool: string, key: Buffer): Promise<KeyLocation> {
  const stored = destination(host.config, pool, key);
  const location = await host.locate(stored.pool, stored.key);
  if (location.server === undefined) throw new Error(`pool ${stored.pool} has no servers yet: see "keyloom status"`);
  return location;
}
