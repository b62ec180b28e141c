import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { loadConfig } from "../../src/config/load.js";

const folder = join(import.meta.dirname, "../../configs");

test.each(readdirSync(folder).filter((name) => name.endsWith(".yml")))("the example %s loads", (name) => {
  const file = join(folder, name);
  const secrets = Array.from(readFileSync(file, "utf8").matchAll(/\$\{(\w+)\}/g), ([, variable]) => [
    variable,
    "secret",
  ]);
  const pools = Object.values(loadConfig(file, Object.fromEntries(secrets)).pools);
  expect(pools.filter((pool) => pool.listen !== undefined)).not.toEqual([]);
});
