const KB = 1024;
const MB = 1024 * KB;
const MAX_KEYS = 10_000;
const MAX_DATA = 64 * MB;

/** Unless a load says otherwise, it is redis-benchmark's SET and then GET, as many of each, on random keys. */
const USUAL = { driver: "redis-benchmark", tests: "set,get", clients: 50, pipeline: 1, size: 64, servers: 4 };

export const LOADS = Object.fromEntries(
  Object.entries({
    p1: { title: "No pipeline" },
    p16: { title: "Pipeline 16", pipeline: 16 },
    p64: { title: "Pipeline 64", pipeline: 64 },
    p160: { title: "Pipeline 160", pipeline: 160 },
    "one-client": { title: "One client", clients: 1 },
    "4kb": { title: "4 KB values, pipeline 16", size: 4 * KB, pipeline: 16 },
    "40kb": { title: "40 KB values, pipeline 16", size: 40 * KB, pipeline: 16 },
    "1mb": { title: "1 MB values, 10 clients", size: MB, clients: 10 },
    "mget-100": { title: "MGET of 100 keys", mget: 100 },
    "mget-1000": { title: "MGET of 1,000 keys", mget: 1000 },
    skewed: { title: "Skewed mix, pipeline 8", driver: "mix", pipeline: 8 },
    "clients-500": { title: "500 clients, pipeline 16", clients: 500, pipeline: 16 },
    "clients-1000": { title: "1,000 clients", clients: 1000 },
    "servers-40": { title: "40 servers, pipeline 16", servers: 40, pipeline: 16 },
    "servers-64": { title: "64 servers, pipeline 16", servers: 64, pipeline: 16 },
    "rate-5k": { title: "5,000 GETs a second", driver: "open-loop", rate: 5000 },
    "rate-10k": { title: "10,000 GETs a second", driver: "open-loop", rate: 10_000 },
    "hot-key": { title: "GET of one key, pipeline 16", tests: "get", pipeline: 16, keys: 1, countReads: true },
    idle: { title: "10,000 idle clients", driver: "idle", clients: 10_000 },
  }).map(([name, settings]) => {
    const load = { name, ...USUAL, ...settings };
    return [name, { keys: Math.min(MAX_KEYS, Math.floor(MAX_DATA / load.size)), ...load }];
  }),
);

/** Each pair differs tenfold in one respect. */
export const TENFOLD = [
  { what: "Pipeline depth", from: "p16", to: "p160" },
  { what: "Value size", from: "4kb", to: "40kb" },
  { what: "Keys per command", from: "mget-100", to: "mget-1000" },
  { what: "Clients", from: "p16", to: "clients-500" },
  { what: "Servers", from: "p16", to: "servers-40" },
];

const PROXIES = ["keyloom", "baseline", "twemproxy", "predixy"];

/** Ratios compare a suite's first contender with each of the others. */
export const SUITES = {
  core: { title: "SET and GET", loads: ["p1", "p16", "p64"], contenders: [...PROXIES, "redis"], charted: true },
  shapes: {
    title: "Other shapes of load",
    loads: ["one-client", "4kb", "1mb", "mget-100", "skewed", "clients-1000", "servers-64"],
    contenders: PROXIES,
    charted: true,
  },
  latency: { title: "Latency at equal offered load", loads: ["rate-5k", "rate-10k"], contenders: PROXIES },
  metrics: { title: "Metrics on against off", loads: ["p1", "p16"], contenders: ["metrics", "keyloom"] },
  "near-cache": { title: "Near cache against none", loads: ["hot-key"], contenders: ["near-cache", "keyloom"] },
  scaling: {
    title: "Ten times the job",
    loads: [...new Set(TENFOLD.flatMap(({ from, to }) => [from, to]))],
    contenders: ["keyloom"],
  },
  memory: { title: "Idle memory", loads: ["idle"], contenders: [...PROXIES, "metrics"] },
};
