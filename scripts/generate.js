// Runs every scripts/generate-*.js.
import { readdirSync } from "node:fs";
import { run } from "./lib/project.js";

const generators = readdirSync(new URL(".", import.meta.url)).filter((name) => /^generate-.+\.js$/.test(name));
for (const name of generators.sort()) {
  console.log(name);
  if (!run(process.execPath, [`scripts/${name}`])) process.exit(1);
}
