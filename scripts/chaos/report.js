import { mkdtempSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { groupBy } from "./check/facts.js";
import { effectiveFaults } from "./check/service.js";

/** Adds up rounds, and prints each as it ends. */
export class Report {
  totals = { rounds: 0, failed: 0, done: 0, refused: 0, unknown: 0, faults: 0, effective: 0 };

  add(title, { history, violations, settings }) {
    const count = (outcome) => history.ops.filter((op) => op.outcome === outcome).length;
    const figures = {
      rounds: 1,
      failed: violations.length > 0 ? 1 : 0,
      done: count("done"),
      refused: count("refused"),
      unknown: count("unknown"),
      faults: history.faults.length,
      effective: effectiveFaults(history).length,
    };
    this.count(figures);
    console.log(`${figures.failed ? "FAIL" : "ok  "} ${title}: ${outcomes(figures)}`);
    if (!figures.failed) return;
    for (const [rule, all] of groupBy(violations, (violation) => violation.rule)) {
      console.log(`     ${rule} (${all.length}): ${all[0].detail}`);
    }
    const file = join(mkdtempSync(join(tmpdir(), "keyloom-chaos-")), "history.json");
    writeFileSync(file, JSON.stringify({ violations, settings, ...history }));
    console.log(`     history: ${file}`);
  }

  count(figures) {
    for (const name of Object.keys(figures)) this.totals[name] += figures[name];
  }

  summary() {
    const { rounds, failed } = this.totals;
    return `${rounds - failed} of ${rounds} passed in ${Math.round(process.uptime())} s: ${outcomes(this.totals)}`;
  }
}

function outcomes({ done, refused, unknown, faults, effective }) {
  return `${done} done, ${refused} refused, ${unknown} unknown; ${effective} of ${faults} faults took effect`;
}
