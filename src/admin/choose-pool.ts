import type { Config } from "../config/model.js";

/** The named pool, or every pool when none is named. */
export function choosePools(config: Config, name: string | undefined): string[] {
  const all = Object.keys(config.pools);
  if (name === undefined) return all;
  if (all.includes(name)) return [name];
  throw new Error(`there is no pool named ${JSON.stringify(name)}: the pools are ${all.join(", ")}`);
}

/** The pool that a server's name means, out of `pools`, of which `having` are those with such a server. */
export function poolOfServer(server: string, pools: string[], having: string[]): string {
  // With one pool there is no doubt, and its own refusal can say more.
  if (pools.length === 1) return pools[0];
  if (having.length === 1) return having[0];
  const name = JSON.stringify(server);
  if (having.length === 0) throw new Error(`no pool has a server named ${name}: "keyloom status" lists them`);
  throw new Error(`the pools ${having.join(", ")} each have a server named ${name}: name the pool too`);
}
