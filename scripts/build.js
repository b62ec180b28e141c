// Compiles src into dist, and copies what the compiler leaves behind.
import { chmodSync, cpSync, existsSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { CLI, ROOT, run } from "./lib/project.js";

const [source, dist] = [join(ROOT, "src"), join(ROOT, "dist")];

const compiled = run(process.execPath, [join(ROOT, "node_modules/typescript/bin/tsc")]);
cpSync(source, dist, { recursive: true, filter: (path) => !path.endsWith(".ts") });

// Pruning, rather than emptying dist first, lets a proxy that runs from it start workers during a build.
for (const file of readdirSync(dist, { recursive: true })) {
  const origins = [file, file.replace(/\.(js|d\.ts)$/, ".ts")];
  if (!origins.some((name) => existsSync(join(source, name))))
    rmSync(join(dist, file), { recursive: true, force: true });
}
if (existsSync(CLI)) chmodSync(CLI, 0o755);
process.exitCode = compiled ? 0 : 1;
