import type { Config } from "./model.js";

/** Follows `routes` to the last pool: the longest prefix wins, with or without the pool's `key_prefix` before it. */
export function routedPool(config: Config, pool: string, key: Buffer): string {
  const { routes, key_prefix = "" } = config.pools[pool];
  const [route] = routes
    .flatMap(({ prefix, pool }) => [prefix, key_prefix + prefix].map((text) => ({ start: Buffer.from(text), pool })))
    .filter(({ start }) => start.equals(key.subarray(0, start.length)))
    .sort((a, b) => b.start.length - a.start.length);
  return route === undefined ? pool : routedPool(config, route.pool, key);
}

/** The pools in which a key may lie: the one that `routes` leads to, and its further levels. */
export function holdersOf(config: Config, name: string, key: Buffer): string[] {
  const routed = routedPool(config, name, key);
  const next = config.pools[routed].next_level;
  return [routed, ...(next ? holdersOf(config, next.pool, key) : [])];
}
