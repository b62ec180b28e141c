import { z } from "zod";
import { MAX_WEIGHT, parseEndpoint, parseListen, parseMode, parseServer } from "../address.js";
import { fail, within } from "../error.js";
import type { Listen, ServerConfig } from "../model.js";
import { count, listOf, numberOrText, refined, section, shorthand, word } from "./values.js";

export const endpoint = (folder: string) => refined(z.string(), (text) => parseEndpoint(text, folder));

export const endpoints = (folder: string) =>
  refined(listOf(endpoint(folder)), (list) => (list.length > 0 ? list : fail("is empty; list at least one address")));

export function listen(folder: string) {
  const address = refined(numberOrText, (value) => parseListen(String(value), folder));
  const mode = refined(numberOrText, (value) => parseMode(typeof value === "number" ? value.toString(8) : value));
  const full = refined(section({ address, mode: mode.optional() }), (given): Listen => {
    if (given.mode === undefined) return given.address;
    if (!given.address.address.startsWith("/")) fail("only a socket path has a mode; remove it", "mode");
    return { ...given.address, mode: given.mode };
  });
  return shorthand(address, full, (parsed) => parsed);
}

export const serverEntry = z.union([
  z.string(),
  section({ name: word.optional(), address: z.string().optional(), weight: count(1, MAX_WEIGHT).prefault(1) }),
]);
type ServerEntry = z.output<typeof serverEntry>;

export function readServer(entry: ServerEntry, folder: string): ServerConfig {
  if (typeof entry === "string") return parseServer(entry, folder);
  const text = entry.address ?? fail("has no address; add one, or set sentinels if this is the name of a master");
  const target = within(["address"], () => parseEndpoint(text, folder));
  return { name: entry.name ?? target.address, ...target, weight: entry.weight };
}

/** Under Sentinel a server is only the name of a master. */
export function readMaster(entry: ServerEntry): ServerConfig {
  const { name, address, weight } = typeof entry === "string" ? { name: entry.trim(), weight: 1 } : entry;
  if (address !== undefined || !name || /\s|:\d+$|:\/\//.test(name)) {
    fail("with sentinels, a server is the name of a master and has no address; write { name: mymaster, weight: 1 }");
  }
  return { name, address: "", weight };
}
