// `npm start`: three real servers and a spare behind the proxy, until Ctrl-C.
import { writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { stringify } from "yaml";
import { resolveConfig } from "../dist/config/load.js";
import { createPlacement } from "../dist/placement/placement.js";
import { startChild, tempDir, which } from "./lib/children.js";
import { freePort, isFree, isListening } from "./lib/ports.js";
import { CLI } from "./lib/project.js";
import { startRedisServer } from "./lib/redis-server.js";

const NAMES = ["a", "b", "c"];
const KEY = "greeting";
const REMOVE_TIMEOUT = "3s";

const preferPort = async (port) => ((await isFree(port)) ? port : freePort());

function ownerOfKey(config) {
  const pool = resolveConfig(config).pools.main;
  return createPlacement(pool, pool.servers).locate(Buffer.from(KEY), 0, KEY.length);
}

const [spare, ...servers] = await Promise.all(["spare", ...NAMES].map(() => startRedisServer()));
const [port, adminPort] = [await preferPort(7379), await preferPort(7380)];
const dir = tempDir();
const file = join(dir, "keyloom.yml");
const config = {
  state_file: join(dir, "keyloom.state.json"),
  admin: { listen: `127.0.0.1:${adminPort}` },
  pools: {
    main: {
      listen: `127.0.0.1:${port}`,
      servers: servers.map(({ address }, index) => ({ name: NAMES[index], address })),
      remove_timeout: REMOVE_TIMEOUT,
      replacement_hosts: [spare.address],
    },
  },
};
writeFileSync(file, stringify(config));

// Detached, so that Ctrl-C reaches the proxy once, from here, and it stops before its servers do.
const proxy = startChild(process.execPath, [CLI, "-c", file], {
  stdio: ["ignore", "inherit", "inherit"],
  detached: true,
});
// npm passes Ctrl-C on as well, so it can arrive twice.
const stopRequested = new Promise((resolve) => process.on("SIGINT", resolve).on("SIGTERM", resolve));
stopRequested.then(() => proxy.signal("SIGTERM"));
await proxy.ready(() => isListening(port));

const owner = ownerOfKey(config);
const cli = `${basename(which("redis-cli", "valkey-cli") ?? "redis-cli")} -p ${port}`;
const describe = (name, server) => `  ${name.padEnd(10)} ${server.address}  pid ${server.pid}`;
console.log(`
Keyloom is listening on 127.0.0.1:${port}, in front of three servers and a spare.

${servers.map((server, index) => describe(`server ${NAMES[index]}`, server)).join("\n")}
${describe("spare", spare)}
  dashboard  http://127.0.0.1:${adminPort}/
  config     ${file}

In another terminal, try:

  ${cli} set ${KEY} hello
  ${cli} mset one 1 two 2 three 3
  ${cli} mget one two three
  ${cli} proxy locate ${KEY}

Then kill server ${NAMES[owner]}, which owns "${KEY}", and watch the log here. The write waits ${REMOVE_TIMEOUT} for
the spare to take over the name. The spare starts empty, and no other server's keys move.

  kill -9 ${servers[owner].pid}
  ${cli} set ${KEY} "hello again"
  ${cli} proxy nodes

Ctrl-C stops everything and removes its files.
`);

const { code } = await proxy.exit;
await Promise.all([spare, ...servers].map((server) => server.kill()));
process.exit(code ?? 1);
