import { fail, within } from "./error.js";
import { isRecord } from "./yaml.js";

export type Environment = Record<string, string | undefined>;

const REFERENCE = /\$\{([A-Za-z_]\w*)(?:(:?[-?+=])([^}]*))?\}/g;
const ESCAPE = "$${";

/** Applies `change` to every text value of a tree. */
export function mapText(tree: unknown, change: (text: string) => string): unknown {
  if (typeof tree === "string") return change(tree);
  const child = (key: PropertyKey, value: unknown) => within([key], () => mapText(value, change));
  if (Array.isArray(tree)) return tree.map((item, index) => child(index, item));
  if (!isRecord(tree)) return tree;
  return Object.fromEntries(Object.entries(tree).map(([key, value]) => [key, child(key, value)]));
}

function lookUp(env: Environment, name: string): string | undefined {
  return Object.hasOwn(env, name) ? env[name] : undefined;
}

/** The native rules: `${VAR}` must be set, `${VAR:?}` not empty either, `${VAR:-text}` has a fallback, and `$${` is `${`. */
export function expandVariables(text: string, env: Environment): string {
  const expand = (_: string, name: string, operator?: string, fallback = "") => {
    const value = lookUp(env, name);
    if (operator === ":-") return value || fallback;
    if (operator === ":?") return value || fail(`the environment variable ${name} is empty or not set; set it`);
    if (operator !== undefined) fail(`only :- and :? may follow a variable's name; write ${ESCAPE} for a literal \${`);
    return value ?? fail(`the environment variable ${name} is not set; set it, or write ${ESCAPE} for a literal \${`);
  };
  return text
    .split(ESCAPE)
    .map((part) => part.replace(REFERENCE, expand))
    .join("${");
}

/** Rewrites text in which `${` is literal unless it names a set variable, so that the native rules read it alike. */
export function escapeUnsetVariables(text: string, env: Environment): string {
  return text.replace(/(?<=(\$?))\$\{(?=(?:([A-Za-z_]\w*)\})?)/g, (start, dollar: string, name?: string) =>
    dollar === "" && name !== undefined && lookUp(env, name) !== undefined ? start : ESCAPE,
  );
}
