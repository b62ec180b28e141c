// Runs one seed for main.js. The relays share this event loop, so one seed's checking must not stall another's links.
import { Report } from "./report.js";
import { runSeed } from "./site.js";

const { name, seed, seconds } = JSON.parse(process.argv[2]);
const result = await runSeed(name, { seed, seconds }).catch((error) => ({
  history: { ops: [], faults: [], logs: [] },
  violations: [{ rule: "no-start", detail: error.message }],
}));
const report = new Report();
report.add(`--kind ${name} --seed ${seed}`, result);
process.send(report.totals, () => process.exit());
