import { byId, code, element, empty, fill, pill, table } from "./dom.js";
import { bytes, clock, commandTitle, count, duration, hitRate, millis, percent, slowKeys } from "./format.js";

const TONES = {
  good: ["up", "rejoined"],
  bad: ["down", "removed", "ejected"],
  warn: ["replaced", "switched", "draining"],
};
const toneOf = (word) => Object.keys(TONES).find((tone) => TONES[tone].includes(word)) ?? "quiet";

/** Steps of the golden angle keep neighbours apart however many servers there are. */
const serverColor = (index) => `oklch(0.68 0.14 ${(280 + index * 137.5) % 360})`;
const owners = ({ nodes }) => nodes.filter(({ name, state }) => name && state !== "replica" && state !== "spare");
const ailing = ({ reachable, state }) => !reachable || toneOf(state) === "bad";

export function showHeader({ version, uptime, ready, workers, pools }, current) {
  const links = pools.map((pool) => {
    const attributes = { href: `#${encodeURIComponent(pool.name)}`, "aria-current": pool === current && "page" };
    return element("a", attributes, owners(pool).some(ailing) && element("span", { class: "dot bad" }), pool.name);
  });
  fill("pools", links);
  const facts = [
    `v${version}`,
    `up ${duration(uptime)}`,
    `${workers.length} ${workers.length === 1 ? "worker" : "workers"}`,
    bytes(workers.reduce((sum, { rss }) => sum + rss, 0)),
    `loop delay ${millis(Math.max(...workers.map((worker) => worker.loop_delay.p99)))}`,
  ];
  fill("about", facts.join(" · "));
  const degraded = pools.some((pool) => owners(pool).some(ailing));
  fill("health", !ready ? pill("not ready", "warn") : degraded ? pill("degraded", "bad") : pill("healthy", "good"));
}

export function showTiles(pool) {
  const { rates, totals, gauges, nodes } = pool;
  const servers = owners(pool);
  const serving = servers.filter((node) => !ailing(node)).length;
  const spares = nodes.filter(({ state }) => state === "spare").length;
  const traffic = rates && [
    ["Requests a second", count(rates.requests), `${count(totals.requests)} since the start`],
    ["Latency, p99", millis(rates.p99), `median ${millis(rates.p50)}`],
    ["Hit rate", hitRate(rates), `${count(rates.misses)} misses a second`],
    ["Errors a second", count(rates.errors), `${count(totals.errors)} since the start`, rates.errors > 0],
  ];
  const tiles = [
    ...(traffic ?? []),
    ["Clients", count(gauges.client_connections ?? 0), `${count(gauges.blocked_clients ?? 0)} blocked`],
    ["Servers up", `${serving} of ${servers.length}`, `${spares} spare`, serving < servers.length],
  ].map(([title, figure, detail, alarming]) =>
    element(
      "div",
      { class: "tile" },
      element("dt", { class: "muted" }, title),
      element("dd", { class: alarming ? "figure bad" : "figure" }, figure),
      element("dd", { class: "muted" }, detail),
    ),
  );
  fill("tiles", tiles);
}

export function showServers(pool) {
  const servers = owners(pool);
  const colorOf = (node) => (servers.includes(node) ? serverColor(servers.indexOf(node)) : "var(--line)");
  const segment = (node) =>
    element("span", {
      title: `${node.name}: ${percent(node.share)}`,
      style: { flex: node.share, color: colorOf(node) },
    });
  fill("placement", [pool.distribution, pool.listen].filter(Boolean).join(" · "));
  fill("keyspace", servers.filter(({ share }) => share > 0).map(segment));

  const name = (node) => [
    element("span", { class: "dot", style: { color: colorOf(node) } }),
    element("b", {}, node.name || "-"),
  ];
  const address = ({ address, configured }) => [code(address), configured && element("small", {}, `for ${configured}`)];
  const state = ({ state, reachable }) =>
    reachable || toneOf(state) === "bad" ? pill(state, toneOf(state)) : pill(`${state}, unreachable`, "bad");
  const traffic = [
    ["Req/s", ({ rates }) => count(rates?.requests), "number"],
    ["Errors/s", ({ rates }) => count(rates?.errors), "number"],
    ["p99", ({ rates }) => millis(rates?.p99), "number"],
    ["Queued", ({ links }) => count(links?.queued), "number"],
    ["In flight", ({ links }) => count(links?.inflight), "number"],
  ];
  const columns = [
    ["Name", name],
    ["Address", address],
    ["State", state],
    ["Keys", ({ share }) => percent(share), "number"],
    ...(pool.rates ? traffic : []),
  ];
  fill("servers", table(pool.nodes, columns, "No servers are known yet."));
}

export function showTimeline(events) {
  const items = events.toReversed().map(({ time, server, kind, message }) => {
    const date = new Date(time);
    const day = date.toDateString() === new Date().toDateString() ? "" : `${date.toLocaleDateString()} `;
    return element(
      "li",
      {},
      element("span", { class: `dot ${toneOf(kind)}` }),
      element("time", { class: "muted", datetime: date.toISOString() }, day + clock(time)),
      element("b", {}, `${server} ${kind}`),
      element("p", { class: "muted" }, message),
    );
  });
  fill("timeline", items.length > 0 ? element("ol", { class: "events" }, items) : empty("Nothing has changed."));
}

const LOCKED = "Key names need the admin token.";

/** `keys` is undefined while they may not be read. */
export function showHotKeys(keys) {
  const bar = (rate) => element("span", { class: "bar", style: { "--fill": percent(rate / keys[0].rate) } });
  const columns = [
    ["Key", ({ key }) => code(key), "grow"],
    ["Server", ({ server }) => server ?? "-"],
    ["Uses/s", ({ rate }) => count(rate), "number"],
    ["Share", ({ share, rate }) => [percent(share), bar(rate)], "number"],
  ];
  fill("hotkeys", table(keys ?? [], columns, keys ? "No key was used lately." : LOCKED));
}

export function showSlowLog(entries) {
  const columns = [
    ["At", ({ time, client }) => element("span", { class: "quiet", title: `from ${client}` }, clock(time))],
    ["Command", (entry) => [element("b", {}, commandTitle(entry.command)), " ", code(slowKeys(entry))], "grow"],
    ["Took", (entry) => millis(entry.millis), "number"],
  ];
  fill("slowlog", table(entries ?? [], columns, entries ? "No command was slow." : LOCKED));
}

export function showCommands({ commands = [] }) {
  const columns = [
    ["Command", ({ command }) => element("b", {}, commandTitle(command)), "grow"],
    ["Req/s", ({ rates }) => count(rates.requests), "number"],
    ["Total", ({ totals }) => count(totals.requests), "number"],
    ["Errors", ({ totals }) => count(totals.errors), "number"],
    ["p99", ({ rates }) => millis(rates.p99), "number"],
  ];
  fill("commands", table(commands, columns, "No command has run."));
}

/** A figure goes on the card of the first prefix that it has. */
const FEATURES = [
  ["near_cache_", "Near cache"],
  ["level_", "Levels"],
  ["copies_", "Copies"],
  ["plugin_", "Plugins"],
  ["mirror_", "Mirror"],
  ["backup_", "Backup pool"],
  ["replica_", "Replicas"],
  ["cluster_", "Cluster redirects"],
  ["client_", "Client connections"],
  ["", "Routing"],
];
const ON_TILES = ["client_connections", "blocked_clients"];

function featureCard(prefix, title, figures) {
  const row = (label, value, detail) => [
    element("dt", {}, label),
    element("dd", { class: "muted" }, detail),
    element("dd", {}, element("b", {}, value)),
  ];
  const rows = figures.flatMap(({ name, total, rate }) => {
    const value = /_(bytes|memory)$/.test(name) ? bytes(total) : count(total);
    return row(name.slice(prefix.length).replaceAll("_", " "), value, rate > 0 && `${count(rate)}/s`);
  });
  const [hits, misses] = ["hits", "misses"].map((end) => figures.find(({ name }) => name === prefix + end)?.total);
  const ratio = hits + misses > 0 && element("small", {}, `${hitRate({ hits, misses })} hits`);
  return element("section", {}, element("h2", {}, title, ratio), element("dl", { class: "facts" }, rows));
}

export function showFeatures({ counters, gauges }) {
  const figures = [
    ...Object.entries(gauges).map(([name, total]) => ({ name, total })),
    ...Object.entries(counters).map(([name, counter]) => ({ name, ...counter })),
  ].filter(({ name }) => !ON_TILES.includes(name));
  const cards = FEATURES.map(([prefix, title]) => {
    const own = figures.filter(({ name }) => FEATURES.find(([start]) => name.startsWith(start))[0] === prefix);
    return own.length > 0 && featureCard(prefix, title, own);
  });
  fill("features", cards);
}

export function showMetered(metered) {
  byId("unmetered").hidden = metered;
  for (const section of document.querySelectorAll(".metered")) section.hidden = !metered;
}
