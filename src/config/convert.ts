import { dirname } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { stringify } from "yaml";
import { ConfigError } from "./error.js";
import { loadConfig, resolveTree } from "./load.js";
import { isOn } from "./schema/values.js";
import { readText } from "./text.js";
import { translateTwemproxy } from "./twemproxy.js";
import { type Environment, escapeUnsetVariables, expandVariables, mapText } from "./variables.js";
import { readYaml } from "./yaml.js";

const HEADER = `# Converted from a twemproxy file, with the same placement and behaviour.
# distribution, hash, hash_tag and the servers' names and weights decide where keys live: change them by resharding.
`;

const NUMBERS = /^(timeout|backlog|redis_db|\w+_connections|server_retry_timeout|server_failure_limit)$/;
const FLAGS = /^(tcpkeepalive|reuseport|preconnect|auto_eject_hosts)$/;

/** Gives twemproxy's numbers and flags their YAML types back, so that they print without quotes. */
function typed(key: string, value: unknown): unknown {
  if (typeof value !== "string" || value.includes("${")) return value;
  if (NUMBERS.test(key) && /^\s*\d+\s*$/.test(value)) return Number(value);
  return FLAGS.test(key) ? isOn(value) : value;
}

function tidy({ redis: _, servers, ...settings }: Record<string, unknown>): Record<string, unknown> {
  return { ...Object.fromEntries(Object.entries(settings).map(([key, value]) => [key, typed(key, value)])), servers };
}

/** The native file that behaves as `file` does. References to set variables stay references. */
export function convertConfig(file: string, env: Environment = process.env): string {
  const config = loadConfig(file, env);
  const source = readText(file);
  if (config.format === "keyloom") return source;

  const tree = mapText(readYaml(source).tree, (text) => escapeUnsetVariables(text, env));
  const translated = Object.entries(translateTwemproxy(tree as Record<string, unknown>).pools);
  const pools = Object.fromEntries(translated.map(([name, pool]) => [name, tidy(pool)]));
  const converted = HEADER + stringify({ pools }, { lineWidth: 0, aliasDuplicateObjects: false });

  const expanded = mapText(readYaml(converted).tree, (text) => expandVariables(text, env));
  const reread = resolveTree(expanded, dirname(file));
  for (const [name, pool] of Object.entries(config.pools)) {
    if (isDeepStrictEqual(reread.pools[name], pool)) continue;
    const problem = "a variable hides the name that twemproxy gives a server; write that server's name after it";
    throw new ConfigError(problem, { file, path: [name, "servers"] });
  }
  return converted;
}
