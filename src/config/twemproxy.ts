/** Translates twemproxy 0.5's file, whose top level is pool names, into the native shape. */
import { isIPv6 } from "node:net";
import { fail } from "./error.js";
import { isRecord } from "./yaml.js";

/** Where twemproxy's defaults and behaviour differ from the native ones. */
const DEFAULTS = {
  redis: false,
  distribution: "ketama",
  hash: "fnv1a_64",
  hash_tag: "",
  timeout: 0,
  offline_queue: false,
  client_connections: 0,
  backlog: 512,
  tcpkeepalive: false,
  deny_commands: ["flushdb", "flushall", "keys"],
};

const MEMCACHED_PORT = 11211;

/** Looks at the shape and not at the names, as a twemproxy pool may be called `admin` or `pools`. */
export function isTwemproxyFile(tree: Record<string, unknown>): boolean {
  const isPool = (value: unknown) =>
    isRecord(value) && (Array.isArray(value.servers) || typeof value.redis === "string");
  return "pools" in tree ? isPool(tree.pools) && Object.values(tree).every(isPool) : Object.values(tree).some(isPool);
}

function bracketed(host: string): string {
  return isIPv6(host) ? `[${host}]` : host;
}

/**
 * Spells out the name that twemproxy hashes for a server that has none, where that is not simply its address: the
 * host alone on port 11211, and the path and a colon for a socket.
 */
function translateServer(entry: unknown): unknown {
  if (typeof entry !== "string") return entry;
  const text = entry.trim();
  const [, path] = /^(\/\S*):\d+$/.exec(text) ?? [];
  if (path !== undefined) return `${text} ${path}:`;
  const [, host, port, weight, given] = /^([^\s/]+):(\d+):(\d+)(?:\s+(\S+))?$/.exec(text) ?? [];
  if (host === undefined) return text;
  const address = `${bracketed(host)}:${Number(port)}`;
  const name = given ?? (Number(port) === MEMCACHED_PORT ? host : `${host}:${port}`);
  return name === address && given === undefined ? text : `${address}:${weight} ${name}`;
}

function translateListen(listen: unknown): unknown {
  if (typeof listen !== "string") return listen;
  const text = listen.trim();
  // twemproxy takes a mode of 0 to mean none.
  if (text.startsWith("/")) return text.replace(/\s+0+$/, "");
  return text.replace(/^(.*)(?=:\d+$)/, (host) => bracketed(host || "0.0.0.0"));
}

function translatePool(name: string, pool: unknown): Record<string, unknown> {
  if (!isRecord(pool)) {
    fail(
      "is not a pool, and the top level of a twemproxy file holds only pools; run keyloom convert first",
      "pools",
      name,
    );
  }
  const translated = { ...pool };
  for (const [key, value] of Object.entries(DEFAULTS)) translated[key] ??= structuredClone(value);
  if (pool.listen !== undefined) translated.listen = translateListen(pool.listen);
  if (Array.isArray(pool.servers)) translated.servers = pool.servers.map(translateServer);
  return translated;
}

/** Keys that twemproxy lacks pass through, so a pool can take up a native setting such as `hash_bytes`. */
export function translateTwemproxy(tree: Record<string, unknown>): { pools: Record<string, Record<string, unknown>> } {
  return { pools: Object.fromEntries(Object.entries(tree).map(([name, pool]) => [name, translatePool(name, pool)])) };
}
