import { createServer } from "node:net";
import { hostname } from "node:os";
import type { AdminHost } from "./host.js";
import { type Listening, listen } from "./listen.js";
import { type Totals, tallyOf } from "./tally.js";
import { countsOf, groupBy } from "./traffic.js";
import { VERSION } from "./version.js";

const IDLE_TIMEOUT = 10_000;
const EJECTIONS = ["ejected", "removed", "replaced"];

const POOL_FIELDS = {
  client_eof: "client connections that the client closed",
  client_err: "client connections that ended in an error",
  client_connections: "clients connected now",
  server_ejects: "times that a server was ejected, removed or replaced",
  forward_error: "commands that failed because a server could not be reached in time",
  fragments: "parts that multi-key commands were split into",
};

const SERVER_FIELDS = {
  server_eof: "connections that the server closed",
  server_err: "connections that ended in an error",
  server_timedout: "connections closed because the server stopped answering",
  server_connections: "connections open now",
  server_ejected_at: "when it was last ejected, removed or replaced, in microseconds since 1970",
  requests: "commands written to it",
  request_bytes: "bytes of those commands",
  responses: "replies to them",
  response_bytes: "bytes of those replies",
  in_queue: "commands that wait to be written",
  in_queue_bytes: "bytes of those commands",
  out_queue: "commands that wait for a reply",
  out_queue_bytes: "bytes of those commands, estimated from the mean size",
};

type Fields<Described> = Record<keyof Described, number>;

/** What `--describe-stats` prints. */
export function describeStats(): string {
  const list = (fields: object) => Object.entries(fields).map(([name, text]) => `  ${name.padEnd(20)}"${text}"\n`);
  return ["pool stats:\n", ...list(POOL_FIELDS), "\nserver stats:\n", ...list(SERVER_FIELDS)].join("");
}

function poolStats(host: AdminHost, pool: string, totals: Totals) {
  const trafficOf = groupBy(groupBy(totals.traffic.all(), "pool")(pool), "server");
  const servers = host.snapshot(pool).servers.map(({ name }): [string, Fields<typeof SERVER_FIELDS>] => {
    const count = (field: string) => totals.counters.value(pool, name, field);
    const gauge = (field: string) => totals.gauges.value(pool, name, field);
    const fields = {
      server_eof: count("eof"),
      server_err: count("error"),
      server_timedout: count("timeout"),
      server_connections: gauge("connections"),
      server_ejected_at: 1000 * Math.max(...EJECTIONS.map((kind) => tallyOf(host).lastEvent(pool, name, kind))),
      requests: count("sent"),
      request_bytes: count("request_bytes"),
      responses: countsOf(trafficOf(name)).requests,
      response_bytes: count("response_bytes"),
      in_queue: gauge("queued"),
      in_queue_bytes: gauge("queuedBytes"),
      out_queue: gauge("inflight"),
      out_queue_bytes: Math.round((gauge("inflight") * count("request_bytes")) / (count("sent") || 1)),
    };
    return [name, fields];
  });
  const ejections = totals.events.all().filter((event) => event.pool === pool && EJECTIONS.includes(event.name));
  const fields: Fields<typeof POOL_FIELDS> = {
    client_eof: totals.counters.value(pool, "", "client_eof"),
    client_err: totals.counters.value(pool, "", "client_err"),
    client_connections: totals.gauges.value(pool, "", "client_connections"),
    server_ejects: ejections.reduce((sum, { values }) => sum + values[0], 0),
    forward_error: totals.counters.value(pool, "", "forward_error"),
    fragments: totals.counters.value(pool, "", "fragments"),
  };

  // twemproxy counts a pool's listening socket as a connection.
  let open = host.config.pools[pool].listen ? 1 : 0;
  let lost = 0;
  for (const [, server] of servers) {
    open += server.server_connections;
    lost += server.server_eof + server.server_err + server.server_timedout;
  }
  return {
    entry: [pool, { ...fields, ...Object.fromEntries(servers) }],
    current: open + fields.client_connections,
    total: open + lost + totals.counters.value(pool, "", "client_accepted"),
  };
}

async function statsJson(host: AdminHost): Promise<string> {
  const totals = await tallyOf(host).read();
  const pools = Object.keys(host.config.pools).map((pool) => poolStats(host, pool, totals));
  return JSON.stringify({
    // Collectors refuse any other name.
    service: "nutcracker",
    source: hostname(),
    version: VERSION,
    uptime: Math.floor((Date.now() - host.startedAt) / 1000),
    timestamp: Math.floor(Date.now() / 1000),
    total_connections: pools.reduce((sum, { total }) => sum + total, 0),
    curr_connections: pools.reduce((sum, { current }) => sum + current, 0),
    ...Object.fromEntries(pools.map(({ entry }) => entry)),
  });
}

/** twemproxy's stats port: each connection gets one line of JSON and is closed. */
export async function startStatsPort(host: AdminHost): Promise<Listening> {
  if (host.config.stats === undefined) throw new Error("the stats port needs stats.listen in the config");
  // Half open, because `nc host port </dev/null` ends its side before the answer is ready.
  const server = createServer({ allowHalfOpen: true }, async (socket) => {
    const deadline = setTimeout(() => socket.destroy(), IDLE_TIMEOUT);
    socket.on("close", () => clearTimeout(deadline));
    socket.on("error", () => socket.destroy()).resume();
    try {
      socket.end(`${await statsJson(host)}\n`);
    } catch (error) {
      host.logger.error({ err: error }, "could not answer on the stats port");
      socket.destroy();
    }
  });
  // From now on, events are counted.
  tallyOf(host);
  return listen(server, host.config.stats.listen, "the stats port", host.logger);
}
