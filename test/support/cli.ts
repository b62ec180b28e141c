import type { SpawnOptions } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { stringify } from "yaml";
import { startChild } from "../../scripts/lib/children.js";
import { cleanup, tempDir } from "./cleanup.js";

/** The built command: run `npm run build` before running one of these tests alone. */
export const CLI = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));

export type LogLine = { msg: string } & Record<string, unknown>;
type Config = object | string | Uint8Array;

/** Writes an object as YAML, or text and bytes as they are, and returns the path. */
export function writeConfig(config: Config, file = join(tempDir(), "keyloom.yml")): string {
  writeFileSync(file, typeof config === "string" || config instanceof Uint8Array ? config : stringify(config));
  return file;
}

function spawnCli(args: string[], options: SpawnOptions) {
  const child = startChild(process.execPath, [CLI, ...args], { ...options, env: { ...process.env, ...options.env } });
  cleanup(() => child.kill());
  return child;
}

/** Runs `keyloom` to its end. `env` adds to the environment, and `input` is its standard input. */
export async function runCli(args: string[], { input, ...options }: SpawnOptions & { input?: string } = {}) {
  const child = spawnCli(args, options);
  const printed = { stdout: "", stderr: "" };
  for (const stream of ["stdout", "stderr"] as const) {
    child.process[stream].on("data", (text: string) => {
      printed[stream] += text;
    });
  }
  child.process.stdin.end(input);
  return { ...(await child.exit), ...printed };
}

function parseLogLine(line: string): LogLine {
  try {
    return { msg: "", ...JSON.parse(line) };
  } catch {
    return { msg: line };
  }
}

/** Runs `keyloom -c FILE ...args`, or `keyloom ...args` with no config, and waits until it logs that it is ready. */
export async function startCli(config: Config | undefined, args: string[] = [], options: SpawnOptions = {}) {
  const dir = tempDir();
  const file = join(dir, "keyloom.yml");
  const child = spawnCli(config ? ["-c", writeConfig(config, file), ...args] : args, { cwd: dir, ...options });
  const logs: LogLine[] = [];
  createInterface({ input: child.process.stderr }).on("line", (line) => logs.push(parseLogLine(line)));
  await child.ready(() => logs.some((line) => line.msg.startsWith("ready")));
  return { ...child, dir, file, logs, rewrite: (next: Config) => writeConfig(next, file) };
}
