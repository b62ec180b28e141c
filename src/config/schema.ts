import { existsSync } from "node:fs";
import { availableParallelism } from "node:os";
import { resolve } from "node:path";
import { z } from "zod";
import { sharedState } from "./schema/fleet.js";
import { listen } from "./schema/network.js";
import { pool } from "./schema/pool.js";
import {
  duration,
  exactText,
  flag,
  numberOrText,
  readCount,
  refined,
  section,
  shorthand,
  word,
} from "./schema/values.js";

const MAX_WORKERS = 1024;

const workers = refined(numberOrText, (value) =>
  /^\s*auto\s*$/i.test(String(value)) ? availableParallelism() : readCount(value, 1, MAX_WORKERS),
);

function plugin(folder: string) {
  const module = word.transform((name) => {
    const path = resolve(folder, name);
    return name.startsWith(".") || (/\.[cm]?[jt]s$/.test(name) && existsSync(path)) ? path : name;
  });
  return shorthand(module, section({ module, options: z.unknown().optional() }), (name) => ({ module: name }));
}

/** The native file's shape. Relative paths start from `folder`. */
export function configSchema(folder: string) {
  return section({
    $schema: z.string().optional(),
    workers: workers.prefault(1),
    state_file: word.transform((path) => resolve(folder, path)).optional(),
    shared_state: sharedState(folder).optional(),
    admin: section({
      listen: listen(folder),
      token: exactText.optional(),
      metrics: flag.prefault(true),
      slow_threshold: duration(0).prefault("10ms"),
    }).optional(),
    stats: section({ listen: listen(folder) }).optional(),
    batching: flag.prefault(true),
    shutdown_timeout: duration(0).prefault("10s"),
    plugins: z.array(plugin(folder)).prefault([]),
    plugin_timeout: duration().prefault("1s"),
    pools: z.record(z.string(), pool(folder)),
  });
}

/** A config as it is written: the same shape as the native file. */
export type ConfigInput = z.input<ReturnType<typeof configSchema>>;
