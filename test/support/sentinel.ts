import { inSync } from "./cluster.js";
import { type RedisOptions, startRedis, startRedises } from "./redis.js";
import { until } from "./wait.js";

/** Real masters with these names, each with its replicas, and the Sentinels that monitor them. */
export async function startSentinels({
  names = ["a"],
  replicas = 1,
  sentinels: count = 1,
  downAfter = 1000,
  sentinel = {} as RedisOptions,
} = {}) {
  const groups = await Promise.all(
    names.map(async (name) => {
      const master = await startRedis();
      const followers = await startRedises(replicas, { config: `replicaof ${master.host} ${master.port}` });
      await Promise.all(followers.map(inSync));
      return { name, master, replicas: followers };
    }),
  );
  const lines = groups.flatMap(({ name, master }) => [
    `sentinel monitor ${name} ${master.host} ${master.port} ${Math.floor(count / 2) + 1}`,
    `sentinel down-after-milliseconds ${name} ${downAfter}`,
    `sentinel failover-timeout ${name} 3000`,
  ]);
  const config = [...lines, sentinel.config ?? ""].join("\n");
  const sentinels = await startRedises(count, { ...sentinel, config, args: ["--sentinel"] });
  for (const watcher of sentinels) {
    const expected = `slaves=${replicas},sentinels=${count}`;
    await until(async () => String(await watcher.call("INFO", "sentinel")).split(expected).length > names.length);
  }
  return {
    groups,
    sentinels,
    addresses: sentinels.map(({ address }) => address),
    /** Starts a failover, once the first Sentinel knows a replica well enough. */
    failOver: (name: string) => until(async () => (await sentinels[0].call("SENTINEL", "FAILOVER", name)) === "OK"),
  };
}
