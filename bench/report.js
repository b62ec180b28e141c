import { CONTENDERS } from "./contenders.js";
import { LOADS, SUITES, TENFOLD } from "./suites.js";

const fixed = (number, digits = 0) =>
  number.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });
const ratio = (a, b) => `${fixed(a / b, 2)}x`;
const titleOf = (result) => CONTENDERS[result.contender].title;

/** A Markdown table that also lines up in a terminal. The first `textColumns` columns are aligned left. */
export function table(header, rows, textColumns = 1) {
  const widths = header.map((title, column) => Math.max(4, title.length, ...rows.map((row) => row[column].length)));
  const pad = (cell, column) => (column < textColumns ? cell.padEnd(widths[column]) : cell.padStart(widths[column]));
  const rule = widths.map((width, column) => "-".repeat(width - 1) + (column < textColumns ? "-" : ":"));
  return [header, rule, ...rows].map((row) => `| ${row.map(pad).join(" | ")} |`).join("\n");
}

function spreadOf({ samples, rate }) {
  const rates = samples.map((sample) => sample.rate);
  return `${fixed(((Math.max(...rates) - Math.min(...rates)) / rate) * 100)}%`;
}

const FIGURES = {
  "Requests/s": (result) => fixed(result.rate),
  Spread: spreadOf,
  "CPU µs/request": (result) => fixed(result.cpu, 2),
  "p50 ms": (result) => fixed(result.p50, 2),
  "p99 ms": (result) => fixed(result.p99, 2),
  "Peak MB": (result) => fixed(result.peakMb),
};
const FIGURES_BY_SUITE = {
  "near-cache": { ...FIGURES, "Reads that reach Redis": (result) => `${fixed(result.readShare * 100, 4)}%` },
  memory: { "Idle MB": (result) => fixed(result.idleMb, 1), "Added MB": (result) => fixed(result.addedMb, 1) },
};

function figures(suite, loads) {
  const columns = FIGURES_BY_SUITE[suite] ?? FIGURES;
  const rows = loads.flatMap(({ load, results }) =>
    results.map((result, index) => [
      index === 0 ? LOADS[load].title : "",
      titleOf(result),
      ...Object.values(columns).map((cell) => cell(result)),
    ]),
  );
  return table(["Load", "Contender", ...Object.keys(columns)], rows, 2);
}

function ratios(loads) {
  const rows = loads.flatMap(({ load, results: [subject, ...peers] }) =>
    peers.map((peer) => [
      LOADS[load].title,
      titleOf(peer),
      ratio(subject.rate, peer.rate),
      ratio(peer.cpu, subject.cpu),
      ratio(subject.p99, peer.p99),
    ]),
  );
  const subject = `${titleOf(loads[0].results[0])} against`;
  const header = ["Load", subject, "Requests/s", "Requests per CPU second", "p99 (lower is better)"];
  return rows.length > 0 && table(header, rows, 2);
}

function growth(loads) {
  const resultsOf = (name) => loads.find(({ load }) => load === name)?.results ?? [];
  const rows = TENFOLD.flatMap(({ what, from, to }) =>
    resultsOf(to).flatMap((large, index) => {
      const small = resultsOf(from)[index];
      return small ? [[what, titleOf(large), ratio(large.cpu, small.cpu), ratio(large.peakMb, small.peakMb)]] : [];
    }),
  );
  return rows.length > 0 && table(["Ten times the", "Contender", "CPU per request", "Peak memory"], rows, 2);
}

export function reportHeading({ machine, rounds, seconds }) {
  return `${machine}.\nMedians of ${rounds} rounds of about ${seconds} s. Spread is the range of the rounds' rates.\n`;
}

export function reportSuite({ suite, loads }) {
  const comparison = suite !== "memory" && (suite === "scaling" ? growth : ratios)(loads);
  return `${[`### ${SUITES[suite].title}`, figures(suite, loads), comparison].filter(Boolean).join("\n\n")}\n`;
}
