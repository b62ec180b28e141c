/** The config reader: any file gives a config or a ConfigError, and soon. */
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "yaml";
import { ConfigError } from "../../../dist/config/error.js";
import { loadConfig } from "../../../dist/config/load.js";
import { tempDir } from "../../lib/children.js";
import { ROOT } from "../../lib/project.js";
import { mutate, toBuffer } from "../bytes.js";

const SCHEMA = JSON.parse(readFileSync(join(ROOT, "keyloom.schema.json"), "utf8"));
const EXAMPLES = readdirSync(join(ROOT, "configs"))
  .filter((name) => name.endsWith(".yml"))
  .sort()
  .map((name) => readFileSync(join(ROOT, "configs", name), "latin1"));
const ENVIRONMENT = { SET: "127.0.0.1:1", EMPTY: "" };
const variable = (text) => `\${${text}}`;

const WORDS = [
  ...["", " ", "0", "-1", "1.5", "1e999", "0x10", "99999999999999999999", "NaN", "2s", "64mb", "10%", "yes", "off"],
  ...["main", "other", "constructor", "toString", "__proto__", "hasOwnProperty", "auto", "{}", "*", "[", "\\", "\0"],
  ...["127.0.0.1:1", "127.0.0.1:2:3 b", "127.0.0.1:99999", "[::1]:1", "[::1", "./a.sock 0777", "unix:", "a:1:0", "😀"],
  ...["redis://", "redis://u:%zz@localhost:1", "redis://%ff:p@localhost/9", "rediss://[", "+@all", "-get|", "@read"],
  ...[
    "-----BEGIN CERTIFICATE-----",
    "keyloom.yml",
    ".",
    ...["SET", "EMPTY", "UNSET", "A:-b", "toString"].map(variable),
  ],
];
const YAML_PIECES = [
  ...["\n", "\r", "\t", "  ", ": ", "- ", "? ", ",", "#", "'", '"', "{", "}", "[", "]", "|\n", ">-\n", "~", "null"],
  ...["&a ", "*a ", "<<: ", "<<: *a\n", "---\n", "...\n", "%YAML 1.1\n---\n", "%TAG ! x\n", "\\u", "\\U99999999", "${"],
  ...["set", "omap", "pairs", "binary", "timestamp", "int", "map", "seq", "null", "merge"].map((tag) => `!!${tag} `),
  ...[
    "! ",
    "!<",
    "!%ff ",
    "\xef\xbb\xbf",
    "\xc2\xa0",
    "\xef\xb7\x90",
    ": !!set { a }\n",
    ": !!omap [a: 1]\n",
    ": [a: 1]\n",
  ],
];

function anything(random, room = 2) {
  if (room === 0 || random.chance(0.8)) return random.pick([...WORDS, null, true, 0, 1, 2, -1, 0.5, 2 ** 53]);
  const items = random.several(0, 3, () => anything(random, room - 1));
  return random.chance(0.5) ? items : Object.fromEntries(items.map((item) => [random.pick(WORDS), item]));
}

/** Mostly of the shape that the JSON Schema asks for, so that the checks behind the first one are reached. */
function shaped(schema, random) {
  if (schema.$ref)
    return shaped(
      schema.$ref
        .split("/")
        .slice(1)
        .reduce((node, key) => node[key], SCHEMA),
      random,
    );
  if (random.chance(0.05)) return anything(random);
  const choices = schema.anyOf ?? schema.oneOf ?? schema.allOf;
  if (choices) return shaped(random.pick(choices), random);
  if (schema.enum) return random.pick(schema.enum);
  if (schema.items) return random.several(0, 3, () => shaped(schema.items, random));
  if (schema.properties) return Object.fromEntries(random.several(1, 3, () => setting(schema, random)));
  if (schema.additionalProperties) return { [random.pick(WORDS)]: shaped(schema.additionalProperties, random) };
  return random.chance(0.4) && schema.default !== undefined ? schema.default : anything(random, 0);
}

function setting({ properties }, random) {
  const [key, schema] = random.pick(Object.entries(properties));
  return [key, shaped(schema, random)];
}

function settings(random) {
  const { additionalProperties: pool } = SCHEMA.properties.pools;
  const makePool = (port) => ({
    listen: `127.0.0.1:${port}`,
    servers: ["127.0.0.1:1:1 a", "127.0.0.1:2:1 b"],
    ...(random.chance(0.6) ? shaped(pool, random) : { redis: true }),
  });
  const pools = { main: makePool(3), [random.chance(0.8) ? "other" : random.pick(WORDS)]: makePool(4) };
  const top = Object.fromEntries(random.several(0, 1, () => setting(SCHEMA, random)));
  const tree = random.chance(0.15) ? pools : { pools, ...top };
  return Buffer.from(random.chance(0.2) ? JSON.stringify(tree) : stringify(tree)).toString("latin1");
}

const lines = (count, line) => Array.from({ length: count }, (_, index) => line(index)).join("\n");
const inPool = (text) => `pools:\n  main:\n    listen: 1\n    servers: [a:1]\n    ${text}\n`;

/** Files of at most a few hundred kilobytes that could cost far more than their size. */
const BOMBS = [
  (size) => `a0: &a0 [x]\n${lines(Math.min(size, 60), (n) => `a${n + 1}: &a${n + 1} [${`*a${n},`.repeat(9)}]`)}`,
  (size) => `a0: &a0 {x: 1}\n${lines(Math.min(size, 999), (n) => `a${n + 1}: &a${n + 1} {<<: [*a${n}, *a${n}]}`)}`,
  (size) => `a: &a ${"x".repeat(size)}\nb: &b [${"*a,".repeat(250)}]\nc: [${"*b,".repeat(150)}]`,
  (size) => `a: &a\n  ? ${"x".repeat(size)}\n  : [${"1,".repeat(250)}]\nc: [${"*a,".repeat(150)}]`,
  (size) => `a: &a x\nb: [${"*a,".repeat(size)}]`,
  () => "pools: &a { main: *a, <<: *a }",
  (size) => `pools: ${"[".repeat(size)}${"]".repeat(size)}`,
  (size) => `pools: ${"{a: ".repeat(size)}`,
  (size) => `pools:\n${"- ".repeat(size)}x`,
  (size) => `${"? ".repeat(size)}x`,
  (size) => lines(Math.min(size, 700), (n) => `${" ".repeat(n)}a:`),
  (size) => lines(size, (n) => `k${n}: 1`),
  (size, random) => {
    const key = random.pick([
      "listen",
      "servers",
      "timeout",
      "redis_auth",
      "deny_commands",
      "sentinels",
      "backend_tls",
    ]);
    const run = random.pick([...WORDS, ...YAML_PIECES, ":", "@", "a:", "?", "1", "[:", "://"]).repeat(size);
    const quote = random.pick(["", "'"]);
    const value = `${quote}${random.pick(["", "a", "redis://"])}${run.slice(0, 100_000)}!${quote}`;
    return `pools:\n  main:\n    ${key}: ${random.chance(0.5) ? value : `[${value}]`}\n`;
  },
  (size) => inPool(`${"x".repeat(size)}: 1`),
];

export function generate(random) {
  if (random.chance(0.01)) return random.pick(BOMBS)(random.pick([10, 1000, 30_000]), random);
  const text = random.chance(0.3) ? random.pick(EXAMPLES) : settings(random);
  const edited = random.chance(0.4) ? mutate(text, random, YAML_PIECES) : text;
  return random.chance(0.03) ? Buffer.from(`\ufeff${edited}`, "utf16le").toString("latin1") : edited;
}

export const open = () => ({ file: join(tempDir(), "keyloom.yml") });

export function verify(text, _, { file }) {
  writeFileSync(file, toBuffer(text));
  try {
    return loadConfig(file, ENVIRONMENT) !== undefined;
  } catch (error) {
    if (error instanceof ConfigError) return false;
    throw error;
  }
}
