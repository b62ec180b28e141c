import { writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { stringify } from "yaml";
import { startChild, tempDir, which } from "../scripts/lib/children.js";
import { freePort, isListening } from "../scripts/lib/ports.js";
import { CLI } from "../scripts/lib/project.js";
import { startRedisServer } from "../scripts/lib/redis-server.js";

const BACKLOG = 4096;

function configFile(text) {
  const file = join(tempDir(), "proxy.conf");
  writeFileSync(file, text);
  return file;
}

const poolOf = (listen, servers) => ({
  listen,
  backlog: BACKLOG,
  servers: servers.map(({ address }, index) => `${address}:1 s${index}`),
});

function keyloom({ listen, servers, profile }, { cli = CLI, top, pool } = {}) {
  const config = stringify({ workers: 1, ...top, pools: { main: { ...poolOf(listen, servers), ...pool } } });
  const flags = profile ? ["--cpu-prof", "--cpu-prof-dir", dirname(profile), "--cpu-prof-name", basename(profile)] : [];
  return [process.execPath, ...flags, cli, "-c", configFile(config)];
}

async function twemproxy({ listen, servers }) {
  // Its default hash spreads these similar keys unevenly, which would cost it speed.
  const main = { ...poolOf(listen, servers), redis: true, hash: "murmur", distribution: "ketama", preconnect: true };
  return [which("nutcracker"), "-c", configFile(stringify({ main })), "-a", "127.0.0.1", "-s", await freePort()];
}

function predixy({ listen, servers, predixy: binary }) {
  const groups = servers.flatMap(({ address }, index) => [`Group s${index} {`, `+ ${address}`, "}"]);
  const pool = ["StandaloneServerPool {", "RefreshMethod fixed", "Hash crc16", "Distribution modula", ...groups, "}"];
  return [binary, configFile([`Bind ${listen}`, "WorkerThreads 1", "LogInfoSample 0", ...pool, ""].join("\n"))];
}

/** `command` gives the command line. `needs` names the flag without which the contender sits out. */
export const CONTENDERS = {
  keyloom: { title: "Keyloom", command: keyloom },
  metrics: {
    title: "Keyloom with metrics",
    command: async (setting) => keyloom(setting, { top: { admin: { listen: `127.0.0.1:${await freePort()}` } } }),
  },
  "near-cache": {
    title: "Keyloom with near cache",
    command: (setting) => keyloom(setting, { pool: { near_cache: { prefixes: ["key:"] } } }),
  },
  baseline: { title: "Baseline", needs: "baseline", command: (setting) => keyloom(setting, { cli: setting.baseline }) },
  twemproxy: { title: "twemproxy", command: twemproxy },
  predixy: { title: "Predixy", needs: "predixy", command: predixy },
  redis: { title: "One Redis, no proxy" },
};

/** Starts a contender on the core `setting.core`. With no proxy, a Redis of its own gets that core. */
export async function startContender(name, setting) {
  const { command } = CONTENDERS[name];
  if (!command)
    return startRedisServer({ cpus: setting.core, args: ["--tcp-backlog", BACKLOG, "--maxclients", 11_000] });
  const port = await freePort();
  const [program, ...args] = await command({ ...setting, listen: `127.0.0.1:${port}` });
  const child = startChild(program, args, { cpus: setting.core, cwd: tempDir() });
  await child.ready(() => isListening(port));
  return { ...child, port };
}
