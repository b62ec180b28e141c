import { setTimeout as sleep } from "node:timers/promises";
import { choosePools } from "../admin/choose-pool.js";
import type { KeyLocation } from "../admin/host.js";
import { printable, printableBytes } from "../admin/printable.js";
import { loadConfig } from "../config/load.js";
import { NotRunning } from "./admin-client.js";
import { statusView, type Top, topView } from "./admin-views.js";
import { requireConfigFile } from "./flags.js";
import { locateInFile } from "./locate-in-file.js";
import { adminReport, runningProxy } from "./running-proxy.js";

const REFRESH_MILLIS = 1000;
const PRINTED_ROWS = 10;
const ENTER_SCREEN = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE_SCREEN = "\x1b[?7h\x1b[?25h\x1b[?1049l";

export interface AdminOptions {
  confFile?: string;
  pool?: string;
  json?: boolean;
  hex?: boolean;
  once?: boolean;
  keep?: boolean;
  clean?: boolean;
}

const configOf = (options: AdminOptions) => loadConfig(requireConfigFile(options));

export async function status(options: AdminOptions): Promise<void> {
  const report = await (await runningProxy(configOf(options), options.pool)).status();
  console.log(options.json ? JSON.stringify(report, null, 2) : statusView(report));
}

export async function locate(text: string, options: AdminOptions): Promise<void> {
  if (options.hex && !/^([0-9a-f]{2})*$/i.test(text)) throw new Error("with --hex, give two hex digits for each byte");
  const key = Buffer.from(text, options.hex ? "hex" : "utf8");
  const config = configOf(options);
  let source = "proxy";
  let locations: KeyLocation[];
  try {
    locations = await (await runningProxy(config, options.pool)).locate(key);
  } catch (error) {
    if (!(error instanceof NotRunning)) throw error;
    source = "file";
    locations = choosePools(config, options.pool).map((pool) => locateInFile(config, pool, key));
    console.error("No proxy is running, so this is from the config file alone: it knows of no failover or move.");
  }
  for (const location of locations) {
    const { pool, server, address, slot } = location;
    const shown = printableBytes(key);
    const place = address === "" || address === server ? server : `${server} (${address})`;
    const sentence = `${shown} is on server ${place} of pool ${pool}, slot ${slot}`;
    console.log(options.json ? JSON.stringify({ key: shown, ...location, source }) : printable(sentence));
  }
}

export async function rejoin(name: string, options: AdminOptions): Promise<void> {
  const proxy = await runningProxy(configOf(options), options.pool);
  const message = await proxy.rejoin(name, options.clean ? "clean" : options.keep ? "keep" : undefined);
  console.log(options.json ? JSON.stringify({ server: name, message }) : printable(message));
}

/** Redraws on the terminal's other screen until q or Ctrl-C, and outlasts a restart of the proxy. */
async function watch(first: Top, read: () => Promise<Top>): Promise<void> {
  const { stdin, stdout } = process;
  const quit = () => process.exit(0);
  process
    .once("exit", () => stdout.write(LEAVE_SCREEN))
    .once("SIGINT", quit)
    .once("SIGTERM", quit);
  if (stdin.isTTY) stdin.setRawMode(true).on("data", (keys) => (keys.includes("q") || keys.includes(3)) && quit());
  stdout.write(ENTER_SCREEN);
  for (let top = first, footer = ""; ; ) {
    const height = stdout.rows || 24;
    const rows = Math.floor((height - statusView(top.status).split("\n").length - 10) / 3);
    const lines = topView(top, Math.max(rows, 3))
      .split("\n")
      .slice(0, height - 1);
    stdout.write(`\x1b[H${[...lines, footer || "q quits"].join("\x1b[K\n")}\x1b[J`);
    await sleep(REFRESH_MILLIS);
    try {
      [top, footer] = [await read(), ""];
    } catch (error) {
      footer = printable((error as Error).message);
    }
  }
}

export async function top(options: AdminOptions): Promise<void> {
  const config = configOf(options);
  const read = async () => {
    const names = ["status", "hotkeys", "slowlog"];
    const entries = names.map(async (name) => [name, await adminReport(config, name, options.pool)]);
    return Object.fromEntries(await Promise.all(entries)) as Top;
  };
  const first = await read();
  if (options.json) console.log(JSON.stringify(first, null, 2));
  else if (options.once || !process.stdout.isTTY) console.log(topView(first, PRINTED_ROWS));
  else await watch(first, read);
}
