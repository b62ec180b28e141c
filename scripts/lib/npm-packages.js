import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT, run } from "./project.js";

/** Installs the locked npm packages if any is missing. */
export function installNpmPackages() {
  const { dependencies, devDependencies } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  const names = Object.keys({ ...dependencies, ...devDependencies });
  if (names.every((name) => existsSync(join(ROOT, "node_modules", name)))) return;
  console.error("Installing npm packages.");
  // Under `npm install -g <git URL>` the outer settings reach this npm too, and would send the packages elsewhere.
  const local = ["--global=false", "--location=project", "--prefix", ROOT];
  if (!run("npm", ["ci", "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund", ...local])) {
    throw new Error("`npm ci` failed; its output above says why.");
  }
}
