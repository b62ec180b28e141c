/** Faults in how pools refer to each other. */
import { fail, quote, suggest, within } from "./error.js";
import type { Config, PoolConfig } from "./model.js";
import { reachedFrom, references } from "./references.js";

function checkReferences({ pools }: Config): void {
  const referred = new Set<string>();
  const visit = (name: string, trail: string[]) => {
    for (const { target, path } of references(pools[name])) {
      within(["pools", name, ...path], () => {
        if (!Object.hasOwn(pools, target))
          fail(`there is no pool ${quote(target)}; ${suggest(target, Object.keys(pools))}`);
        if (trail.includes(target)) fail(`makes a loop (${[...trail, target].join(" → ")}); point it at another pool`);
      });
      if (!referred.has(target)) visit(target, [...trail, target]);
      referred.add(target);
    }
  };
  for (const name of Object.keys(pools)) visit(name, [name]);
  for (const { name, listen } of Object.values(pools)) {
    if (listen || referred.has(name)) continue;
    fail(
      "is missing, and no other pool refers to this one; add an address such as 127.0.0.1:7379",
      "pools",
      name,
      "listen",
    );
  }
}

const USES = {
  read_from: (pool: PoolConfig) => pool.read_from !== "primary",
  copies: (pool: PoolConfig) => pool.copies,
};

/** What a link cannot lead to, directly or through the pools that answer for its target. */
const BAD_TARGETS: [link: "next_level" | "backup_pool", feature: keyof typeof USES, reason: string][] = [
  ["next_level", "read_from", "a lagging replica could fill this level with an old value for good"],
  ["backup_pool", "copies", "it cannot run the sets and transactions that a backup needs"],
];

function checkTargets(config: Config, pool: PoolConfig): void {
  for (const { target } of references(pool)) {
    if (!config.pools[target].key_prefix) continue;
    const cause = `cannot be on a pool that ${quote(pool.name)} refers to, whose keys would arrive without it`;
    fail(`${cause}; set it on this pool's users, or refer to another pool`, "pools", target, "key_prefix");
  }
  for (const [link, feature, reason] of BAD_TARGETS) {
    const target = pool[link]?.pool;
    if (target === undefined) continue;
    const bad = reachedFrom(config, target, ["routes", "next_level", "backup_pool"]).find(USES[feature]);
    if (bad === undefined) continue;
    const cause = `cannot lead to pool ${quote(bad.name)}, which has ${feature}, because ${reason}`;
    fail(`${cause}; remove ${feature} there, or choose another pool`, "pools", pool.name, link);
  }
}

/** Where a pool keeps its keys, as far as the file says. */
function placesOf({ servers, sentinels, cluster, redis_db }: PoolConfig): string[] {
  const places = sentinels
    ? sentinels.addresses.flatMap(({ address }) => servers.map(({ name }) => `master ${name} of ${address}`))
    : (cluster?.seeds ?? servers).map(({ address }) => address);
  return places.map((place) => `database ${redis_db} of ${place}`);
}

/** A level would drop the write that it has just passed on, a mirror repeat it, and a route count its key twice. */
function checkApart(config: Config, pool: PoolConfig): void {
  const holders = new Map<string, string>();
  for (const reached of reachedFrom(config, pool.name)) {
    for (const place of placesOf(reached)) {
      const other = holders.get(place) ?? reached.name;
      holders.set(place, other);
      if (other === reached.name) continue;
      const cause = `keeps its keys in ${place}, as pool ${quote(other)} does, and ${quote(pool.name)} uses both`;
      fail(`${cause}; give it other servers, or another redis_db`, "pools", reached.name);
    }
  }
}

export function checkLinks(config: Config): void {
  checkReferences(config);
  for (const check of [checkTargets, checkApart]) for (const pool of Object.values(config.pools)) check(config, pool);
}
