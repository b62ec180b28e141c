import { startRedisServer } from "../../lib/redis-server.js";
import { startRelayTo } from "../../lib/relay.js";
import { call, until } from "../connect.js";

/** A server that keeps its data through a kill. With `relayed`, the proxy is given a relay's address as `front`. */
export async function startServer(name, undo, { relayed = true, config = "", args } = {}) {
  const redis = await startRedisServer({ persist: !args, config, args });
  undo.push(redis.kill);
  const relay = relayed ? await startRelayTo({ host: "127.0.0.1", port: redis.port }) : undefined;
  if (relay) undo.push(relay.refuse);
  return { ...redis, name, relay, front: (relay ?? redis).address, call: (...command) => call(redis.port, ...command) };
}

export const isPrimary = async (server) => (await server.call("ROLE"))[0] === "master";

/** Which of a pair is the primary, once the other follows it. */
export async function primaryOf(pair) {
  const roles = await Promise.all(pair.map((server) => server.call("ROLE")));
  const index = roles.findIndex(([role]) => role === "master");
  return index >= 0 && roles[1 - index][3] === "connected" ? pair[index] : undefined;
}

/** Resolves when the replica has everything that the primary had on the call. */
export async function replicated(primary, replica) {
  const offset = async (server, field) =>
    Number(new RegExp(`${field}:(\\d+)`).exec(await server.call("INFO", "replication"))[1]);
  const written = await offset(primary, "master_repl_offset");
  await until(async () => (await offset(replica, "slave_repl_offset")) >= written, "a replica to catch up");
}
