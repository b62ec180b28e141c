import { seeded } from "../lib/random.js";
import { check } from "./check/index.js";
import { startServer } from "./fleets/server.js";
import { KINDS } from "./kinds.js";
import { startProxy } from "./proxy.js";
import { runRound } from "./round.js";

/** Lends `use` running proxies with a pool for each of `kinds`, and stops everything afterwards. */
export async function withSite(kinds, { seed, workers = 1, proxies = 1 }, use) {
  const undo = [];
  const site = { pools: {}, proxies: [], logs: [] };
  try {
    const settings = {};
    for (const [name, kind] of Object.entries(kinds)) {
      site.pools[name] = { kind, fleet: await kind.fleet(undo, seeded(seed, name)) };
      settings[name] = site.pools[name].fleet.settings;
    }
    const top = { workers };
    if (proxies > 1) top.shared_state = (await startServer("state", undo, { relayed: false })).address;
    while (site.proxies.length < proxies) {
      site.proxies.push(await startProxy(top, settings, site.logs));
      undo.push(site.proxies.at(-1).kill);
    }
    return await use(site);
  } finally {
    for (const stop of undo.reverse()) await stop();
  }
}

/** Runs one seed on new servers. `options` are those of `runRound`. */
export function runSeed(name, options, kind = KINDS[name]) {
  return withSite({ [name]: kind }, { ...kind, seed: options.seed }, async (site) => {
    const history = await runRound(site, name, options);
    const { settings } = site.pools[name].fleet;
    return { settings, history, violations: check(history, { ...kind.promise, patience: options.patience }) };
  });
}
