import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { startChild, tempDir, which } from "./children.js";
import { freePort } from "./ports.js";

const READY = /ready to accept connections|Sentinel ID is/i;

let installed;

function findServer() {
  const path = which("redis-server", "valkey-server");
  if (!path) throw new Error("neither redis-server nor valkey-server is on PATH: run `npm run setup`");
  // Redis 7 hides DEBUG behind a setting that older versions refuse.
  const major = Number(/v=(\d+)/.exec(execFileSync(path, ["--version"], { encoding: "utf8" }))?.[1]);
  return { path, settings: major >= 7 ? ["enable-debug-command yes"] : [] };
}

/**
 * Starts a real server in a folder of its own.
 *
 * @param {object} [options]
 * @param {(string | number)[]} [options.args] More arguments, such as `--sentinel`.
 * @param {string} [options.config] More lines for its config file.
 * @param {number} [options.port]
 * @param {string} [options.host]
 * @param {boolean | string} [options.socket] Listen on a Unix socket in place of a port.
 * @param {string} [options.password]
 * @param {boolean} [options.persist] Keep every acknowledged write through a kill.
 * @param {string} [options.cpus] Pin it to these cores.
 */
export async function startRedisServer(options = {}) {
  const { args = [], config = "", host = "127.0.0.1", socket, password, persist, cpus } = options;
  installed ??= findServer();
  const dir = tempDir();
  const path = socket === true ? join(dir, "redis.sock") : socket;
  const port = path ? 0 : (options.port ?? (await freePort()));
  const file = join(dir, "redis.conf");
  const settings = [
    `port ${port}`,
    `bind ${host}`,
    'save ""',
    "repl-diskless-sync-delay 0",
    ...installed.settings,
    path && `unixsocket ${JSON.stringify(path)}`,
    // The log is written before the reply, which is enough to outlive the process; no disk flush is needed.
    persist && "appendonly yes\nappendfsync no",
    config,
  ];
  writeFileSync(file, `${settings.filter(Boolean).join("\n")}\n`);
  const login = password === undefined ? [] : ["--requirepass", password];

  let child;
  async function start() {
    child = startChild(installed.path, [file, ...login, ...args], { cwd: dir, cpus, detached: true });
    await child.ready((output) => READY.test(output));
  }
  await start();

  return {
    host,
    port,
    dir,
    /** As a config file names it. */
    address: path || (host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`),
    get pid() {
      return child.pid;
    },
    output: () => child.output(),
    kill: () => child.kill(),
    freeze: () => child.signal("SIGSTOP"),
    thaw: () => child.signal("SIGCONT"),
    /** Kills it if it runs, then starts it on the same address. */
    async restart() {
      await child.kill();
      await start();
    },
  };
}
