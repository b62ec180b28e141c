import type { PoolConfig } from "../config/model.js";
import type { FailoverHost } from "../topology/failover/pool-view.js";
import { FailoverSource } from "../topology/failover/source.js";
import { SentinelPool } from "../topology/reshard/sentinel-pool.js";
import type { TopologySource } from "../topology/source.js";
import { openFleetSource } from "./fleet-sources.js";

/** A reload that changes this replaces the pool's source; any other reload reconfigures it. */
export function sourceKind(pool: PoolConfig): string {
  if (pool.cluster) return "cluster";
  if (pool.sentinels) return "sentinels";
  return pool.discovery ? "discovery" : "servers";
}

export async function openSource(pool: PoolConfig, host: FailoverHost): Promise<TopologySource> {
  if (pool.sentinels) return SentinelPool.open(pool, host);
  return sourceKind(pool) === "servers" ? FailoverSource.open(pool, host) : openFleetSource(pool, host);
}
