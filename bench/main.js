// `npm run bench -- --help` lists the flags. Tables go to standard output and progress to standard error.
import { readFileSync, writeFileSync } from "node:fs";
import { drawChart } from "./chart.js";
import { describeMachine, reserveCore } from "./machine.js";
import { measure } from "./measure.js";
import { readOptions } from "./options.js";
import { reportProfile } from "./profile.js";
import { reportHeading, reportSuite } from "./report.js";
import { LOADS } from "./suites.js";

async function runPlan(options) {
  const setting = { ...options, core: reserveCore() };
  const record = { machine: describeMachine(), rounds: options.rounds, seconds: options.seconds, suites: [] };
  console.log(reportHeading(record));
  for (const { suite, loads, contenders } of options.plan) {
    const measured = { suite, loads: [] };
    record.suites.push(measured);
    for (const load of loads) {
      console.error(`[${Math.round(process.uptime())} s] ${suite}, ${load}: ${contenders.join(", ")}`);
      measured.loads.push({ load, results: await measure(LOADS[load], contenders, setting) });
      // Written after each load, so that a later failure loses nothing.
      if (options.json) writeFileSync(options.json, `${JSON.stringify(record, null, 2)}\n`);
    }
    console.log(reportSuite(measured));
  }
  return record;
}

function reportStored(file) {
  const record = JSON.parse(readFileSync(file, "utf8"));
  console.log([reportHeading(record), ...record.suites.map(reportSuite)].join("\n"));
  return record;
}

try {
  const options = readOptions();
  const record = options.from ? reportStored(options.from) : await runPlan(options);
  if (options.chart) writeFileSync(options.chart, drawChart(record));
  if (options.profile) console.log(reportProfile(options.profile));
} catch (error) {
  console.error(`bench: ${error.message}`);
  process.exit(1);
}
