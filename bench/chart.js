import { CONTENDERS } from "./contenders.js";
import { LOADS, SUITES } from "./suites.js";

const COLOURS = { keyloom: "#2563eb", baseline: "#93c5fd", predixy: "#e08a1e", twemproxy: "#8b949e" };
const WIDTH = 760;
const MARGIN = 24;
const TOP = 104;
const BAR = { left: 210, longest: 470, height: 12, pitch: 15 };
const GROUP_GAP = 12;

const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });
const text = (x, y, content, more = "") => `<text x="${x}" y="${y}" ${more}>${content}</text>`;
const bar = (x, y, width, contender) =>
  `<rect x="${x}" y="${y}" width="${width}" height="${BAR.height}" rx="2" fill="${COLOURS[contender]}"/>`;

function drawGroup({ load, results }, top) {
  const leastCpu = Math.min(...results.map(({ cpu }) => cpu));
  const middle = top + (results.length * BAR.pitch) / 2 + 3;
  return [
    text(BAR.left - 12, middle, LOADS[load].title, 'text-anchor="end"'),
    ...results.flatMap(({ contender, cpu }, index) => {
      const [y, width] = [top + index * BAR.pitch, Math.round((BAR.longest * leastCpu) / cpu)];
      const label = text(BAR.left + width + 6, y + 10, compact.format(1e6 / cpu), 'font-size="11"');
      return [bar(BAR.left, y, width, contender), label];
    }),
  ];
}

/** An SVG of each proxy's requests per second of CPU under each load. */
export function drawChart({ suites }) {
  const groups = suites
    .filter(({ suite }) => SUITES[suite].charted)
    .flatMap(({ loads }) => loads)
    .map(({ load, results }) => ({ load, results: results.filter(({ contender }) => contender in COLOURS) }));
  if (groups.length === 0) throw new Error("--chart needs results of the core or shapes suite");

  const title = "Requests per second of proxy CPU";
  const parts = [
    text(MARGIN, 36, title, 'font-size="18" font-weight="600"'),
    text(MARGIN, 56, "One core each. Longer is better; each load is scaled to its best result.", 'fill="#59636e"'),
    ...groups[0].results.flatMap(({ contender }, index) => {
      const x = BAR.left + index * 110;
      return [bar(x, 74, BAR.height, contender), text(x + 18, 85, CONTENDERS[contender].title)];
    }),
  ];
  let height = TOP;
  for (const group of groups) {
    parts.push(...drawGroup(group, height));
    height += group.results.length * BAR.pitch + GROUP_GAP;
  }
  height += GROUP_GAP;
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}"
  font-family="system-ui, Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328" role="img">
<title>${title}</title>
<rect width="100%" height="100%" rx="8" fill="#fff"/>
${parts.join("\n")}
</svg>
`;
}
