/**
 * Runs the cases of one target. A target has `generate(random)` and `verify(input, random, tools)`, which throws on a
 * finding and says whether the input was accepted; its optional `open()` gives the tools.
 */
import { openSync, writeSync } from "node:fs";
import { seeded } from "../lib/random.js";

const { module, seed, first, cases = Infinity, seconds, caps, progressFile } = JSON.parse(process.argv[2]);
const target = await import(module);
const tools = await target.open?.();
const progress = openSync(progressFile, "w");
const deadline = performance.now() + seconds * 1000;
const result = { cases: 0, accepted: 0 };
const cpuTime = () => process.cpuUsage().user / 1000;

for (let index = first; result.cases < cases && performance.now() < deadline && !result.finding; index++) {
  // The parent reads this to name a case that hangs or runs out of memory.
  writeSync(progress, String(index), 0);
  const random = seeded(seed, index);
  const input = target.generate(random);
  const began = cpuTime();
  try {
    if (await target.verify(input, random, tools)) result.accepted++;
    if (cpuTime() - began > caps.milliseconds) throw new Error(`took over ${caps.milliseconds} ms of CPU`);
    if (process.resourceUsage().maxRSS > caps.megabytes * 1024) throw new Error(`took over ${caps.megabytes} MB`);
  } catch (error) {
    const shown = JSON.stringify(input).slice(0, 1500);
    result.finding = { index, problem: `${String(error.stack).slice(0, 1500)}\nInput: ${shown}` };
  }
  result.cases++;
}
await tools?.close?.();
process.send(result, () => process.disconnect());
