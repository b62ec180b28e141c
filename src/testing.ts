/** `keyloom/testing`: a namespace of its own for each test suite, on servers that all of them share. */
import { randomUUID } from "node:crypto";
import { Redis } from "ioredis";
import { type ProxyConfig, type ProxyOptions, startProxy } from "./index.js";

type PoolInput = Extract<ProxyConfig["pools"][string], object>;

/** A pool's settings, less those that the namespace needs for itself. */
export type NamespaceSettings = Omit<PoolInput, "listen" | "key_prefix" | "users" | "tls" | "deny_commands">;

export interface ThrowawayNamespace {
  /** Where its clients connect. They need `redis_auth`, if that is set. */
  address: { host: string; port: number };
  url: string;
  /** What its keys start with on the servers. */
  prefix: string;
  /** Deletes its keys, in every database. */
  clear(): Promise<void>;
  /** Clears it and stops its proxy. */
  close(): Promise<void>;
}

/** Starts a proxy on a free loopback port, whose clients see an empty Redis. */
export async function throwawayNamespace(
  settings: NamespaceSettings,
  options?: ProxyOptions,
): Promise<ThrowawayNamespace> {
  const prefix = `test:${randomUUID()}:`;
  const pool = { ...settings, listen: "127.0.0.1:0", key_prefix: prefix } as PoolInput;
  const proxy = await startProxy({ pools: { test: pool } }, options);
  const address = proxy.address() as ThrowawayNamespace["address"];
  const password = settings.redis_auth === undefined ? undefined : String(settings.redis_auth);
  const clear = async () => {
    const client = new Redis({ ...address, password, enableReadyCheck: false, retryStrategy: () => null });
    try {
      await client.flushall();
    } finally {
      client.disconnect();
    }
  };
  let closed: Promise<void> | undefined;
  return {
    address,
    url: `redis://${address.host}:${address.port}`,
    prefix,
    clear,
    close: () => (closed ??= clear().finally(() => proxy.close())),
  };
}
