import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { ConfigError } from "../../src/config/error.js";
import { loadConfig } from "../../src/config/load.js";
import { tempDir } from "../support/cleanup.js";

export const folder = tempDir();
export const file = join(folder, "keyloom.yml");

export function save(content: string | Buffer): string {
  writeFileSync(file, content);
  return file;
}

export const load = (content: string | Buffer, env = {}) => loadConfig(save(content), env);

/** A native file with the pools `other` and `main`, whose extra settings start on line 6. */
export function withPool(...settings: string[]): string {
  const main = ["listen: 7379", "servers: [127.0.0.1:6380 a, 127.0.0.1:6381 b]"].map((line) =>
    settings.some((setting) => setting.startsWith(line.split(" ")[0])) ? "" : line,
  );
  const other = "other: { listen: 7378, servers: [127.0.0.1:6382] }";
  return `pools:\n  ${other}\n  main:\n    ${[...main, ...settings].join("\n    ")}\n`;
}

export const loadPool = (...settings: string[]) => load(withPool(...settings)).pools.main;

/** The message that refuses a file, without the folder. */
export function refusal(content: string | Buffer, env = {}): string {
  try {
    load(content, env);
  } catch (error) {
    if (error instanceof ConfigError) return error.message.replace(`${folder}/`, "");
    throw error;
  }
  throw new Error("the file was accepted");
}
