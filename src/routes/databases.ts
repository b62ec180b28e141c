import { text } from "../resp/decode.js";
import { type Request, succeeded } from "./request.js";
import type { Route } from "./route.js";
import type { Services } from "./sharding/context.js";

export interface Keyspace {
  route: Route;
  services: Services;
}

/** Database 0 and those in which any of the pools holds a key, as clients number them. */
export async function databasesOf(pools: Keyspace[], request: Request): Promise<Set<number>> {
  const databases = new Set([0]);
  for (const { route, services } of pools) {
    if (services.fleet.config.redis_db !== 0) continue;
    const info = text(succeeded(await route.run(request.derive("INFO", "keyspace"))));
    for (const [, db] of info.matchAll(/^db(\d+):/gm)) databases.add(Number(db));
  }
  return databases;
}
