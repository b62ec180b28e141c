import type { PoolConfig } from "../config/model.js";
import type { FailoverHost } from "../topology/failover/pool-view.js";
import { FailoverSource } from "../topology/failover/source.js";
import type { TopologySource } from "../topology/source.js";

/** A reload that changes this replaces the pool's source; any other reload reconfigures it. */
export function sourceKind(pool: PoolConfig): string {
  if (pool.cluster) return "cluster";
  if (pool.sentinels) return "sentinels";
  return pool.discovery ? "discovery" : "servers";
}

export async function openSource(pool: PoolConfig, host: FailoverHost): Promise<TopologySource> {
  const kind = sourceKind(pool);
  if (kind === "servers") return FailoverSource.open(pool, host);
  throw new Error(`pool ${pool.name}: ${kind} is not supported`);
}
