import { readFileSync } from "node:fs";
import { table } from "./report.js";

const SHOWN = 25;

/** The functions of a V8 CPU profile with the most time of their own, as shares of the time that was not idle. */
export function reportProfile(file) {
  const samples = new Map();
  let total = 0;
  for (const { callFrame, hitCount = 0 } of JSON.parse(readFileSync(file, "utf8")).nodes) {
    const { functionName, url, lineNumber } = callFrame;
    if (functionName === "(idle)") continue;
    const place = url && ` ${url.replace(/^.*\/(dist|node_modules)\//, "")}:${lineNumber + 1}`;
    const name = (functionName || "(anonymous)") + place;
    samples.set(name, (samples.get(name) ?? 0) + hitCount);
    total += hitCount;
  }
  const top = [...samples].sort((a, b) => b[1] - a[1]).slice(0, SHOWN);
  const rows = top.map(([name, count]) => [name, `${((count / total) * 100).toFixed(1)}%`]);
  return table(["Function (start-up and warm-up included)", "Self time"], rows);
}
