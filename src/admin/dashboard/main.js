import { chart } from "./charts.js";
import { byId, code, element, fill, pill } from "./dom.js";
import { count, millis } from "./format.js";
import * as panels from "./panels.js";

const REFRESH_MILLIS = 1000;
const TIMEOUT_MILLIS = 10_000;
const TOKEN = "keyloom-token";

const charts = [
  chart("throughput", { requests: "accent", errors: "bad" }, count),
  chart("latency", { p99: "accent", p50: "second" }, millis),
];
let shownPool;
let round = 0;
let timer;

class NeedsToken extends Error {}

/** The path is relative, so the page also works under a reverse proxy's prefix. */
async function api(name, query = {}) {
  const token = sessionStorage.getItem(TOKEN);
  const response = await fetch(`api/${name}?${new URLSearchParams(query)}`, {
    headers: token ? { authorization: `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}` } : {},
    signal: AbortSignal.timeout(TIMEOUT_MILLIS),
  });
  const answer = await response.json();
  if (response.ok) return answer;
  throw new (response.status === 401 ? NeedsToken : Error)(answer.error);
}

function unlessLocked(error) {
  if (!(error instanceof NeedsToken)) throw error;
}

async function read() {
  const status = await api("status");
  const pool = status.pools.find(({ name }) => `#${encodeURIComponent(name)}` === location.hash) ?? status.pools[0];
  const query = { pool: pool.name };
  const sampled = (name) => (status.metrics ? api(name, query).catch(unlessLocked) : []);
  const [timeline, [{ points }], hotKeys, slowLog] = await Promise.all([
    api("timeline", query),
    api("history", query),
    sampled("hotkeys"),
    sampled("slowlog"),
  ]);
  return { status, pool, timeline, points, hotKeys, slowLog };
}

function show({ status, pool, timeline, points, hotKeys, slowLog }) {
  if (pool.name !== shownPool) fill("location");
  shownPool = pool.name;
  document.title = `${pool.name} · Keyloom`;
  panels.showHeader(status, pool);
  panels.showMetered(status.metrics);
  panels.showTiles(pool);
  panels.showServers(pool);
  panels.showTimeline(timeline);
  panels.showHotKeys(hotKeys);
  panels.showSlowLog(slowLog);
  panels.showCommands(pool);
  panels.showFeatures(pool);
  const marks = timeline.map(({ time }) => time);
  for (const draw of charts) draw(points, marks);
}

function showTrouble(error, locked) {
  const offline = error !== undefined && !locked;
  byId("problem").hidden = !offline;
  if (offline) fill("problem", `The proxy does not answer (${error.message}). Trying again.`);
  if (error !== undefined) fill("health", offline ? pill("no answer", "bad") : pill("locked", "warn"));
  document.body.classList.toggle("stale", error !== undefined);
  byId("unlock").hidden = !locked;
  const wrong = sessionStorage.getItem(TOKEN) !== null;
  fill("unlock-reason", wrong ? "That token is wrong." : "From here, some of this page needs the admin token.");
}

/** A later call outranks one that is under way, so a slow answer never shows the pool that was just left. */
async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  const { view, error } = await read().then(
    (view) => ({ view }),
    (error) => ({ error }),
  );
  if (mine !== round) return;
  if (!document.hidden) timer = setTimeout(refresh, REFRESH_MILLIS);
  if (view) show(view);
  showTrouble(error, view ? view.hotKeys === undefined : error instanceof NeedsToken);
}

byId("locate").addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    const [{ key, server, address, slot }] = await api("locate", { pool: shownPool, key: byId("key").value });
    fill("location", code(key), " is on ", element("b", {}, server), element("small", {}, `${address} · slot ${slot}`));
  } catch (error) {
    fill("location", element("span", { class: "bad" }, error.message));
  }
});

byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(TOKEN, byId("token").value.trim());
  event.target.reset();
  refresh();
});

addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
