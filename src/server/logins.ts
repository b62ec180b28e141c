import { isDeepStrictEqual } from "node:util";
import type { Address, Config, Endpoint } from "../config/model.js";
import { hasAddress } from "../topology/layout.js";

/**
 * Logins from servers' URLs. Stored state holds no secret, yet a move needs those of the servers that join before
 * any reload has brought them, and of those that leave after one has dropped them.
 */
export class Logins {
  private readonly pools = new Map<string, Map<Address, Endpoint>>();

  /** Tells whether any was new. */
  remember(config: Config): boolean {
    let learnt = false;
    for (const { name, servers } of Object.values(config.pools)) {
      const known = this.pools.get(name) ?? new Map<Address, Endpoint>();
      this.pools.set(name, known);
      for (const { name: _name, weight: _weight, ...endpoint } of servers) {
        const own = Object.keys(endpoint).length > 1 ? endpoint : undefined;
        if (isDeepStrictEqual(known.get(endpoint.address), own)) continue;
        if (own) known.set(own.address, own);
        else known.delete(endpoint.address);
        learnt = true;
      }
    }
    return learnt;
  }

  find(pool: string, address: Address): Endpoint | undefined {
    return this.pools.get(pool)?.get(address);
  }

  /** The config for workers, which read `replacement_hosts` only to find logins. */
  lend(config: Config): Config {
    const pools = Object.values(config.pools).map((pool) => {
      const extra = [...(this.pools.get(pool.name)?.values() ?? [])].filter(
        ({ address }) => !hasAddress(pool.servers, address),
      );
      return [pool.name, { ...pool, replacement_hosts: [...pool.replacement_hosts, ...extra] }];
    });
    return { ...config, pools: Object.fromEntries(pools) };
  }
}
