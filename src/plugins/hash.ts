import { pluginFailed } from "../errors/cache.js";
import { ReplyError } from "../errors/catalog.js";
import type { KeyHash } from "../placement/types.js";
import { causeOf } from "./bounded.js";
import type { Plugin } from "./types.js";

/** One function for each plugin, so that a reload can tell that keys stay where they are. */
const wrapped = new WeakMap<Plugin, KeyHash>();

/** What `createPlacement` takes for a pool's `hash_plugin`. It throws a ReplyError for a key that the plugin fails on. */
export function customHash(plugins: Plugin[], name: string | undefined): KeyHash | undefined {
  const plugin = plugins.find((candidate) => candidate.name === name);
  if (plugin === undefined) return undefined;
  const hash: KeyHash =
    wrapped.get(plugin) ??
    ((bytes, start, end) => {
      try {
        const value = plugin.hash?.(Buffer.from(bytes.buffer, bytes.byteOffset + start, end - start));
        if (value === undefined || !Number.isInteger(value)) throw new Error("it did not return an integer");
        return value >>> 0;
      } catch (thrown) {
        throw new ReplyError(pluginFailed({ plugin: plugin.name, part: "hash", cause: causeOf(thrown) }));
      }
    });
  wrapped.set(plugin, hash);
  return hash;
}
