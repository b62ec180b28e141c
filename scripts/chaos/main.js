import { fileURLToPath } from "node:url";
import { Option, program } from "commander";
import { startChild } from "../lib/children.js";
import { positiveNumber, wholeNumber } from "../lib/options.js";
import { KINDS } from "./kinds.js";
import { Report } from "./report.js";
import { SOAK_KINDS, soak } from "./soak.js";

const SEED = fileURLToPath(new URL("seed.js", import.meta.url));
const NAMES = Object.keys(KINDS);

program
  .name("npm run chaos --")
  .description("Runs the built proxy under load and faults, and checks each kind of pool against its promise.")
  .option("--seed <number>", "the first seed", wholeNumber, 1)
  .option("--seeds <count>", "how many seeds to run (default: one for each kind)", wholeNumber)
  .addOption(new Option("--kind <names...>", "the kinds of pool, which take turns").choices(NAMES))
  .option("--seconds <number>", "how long new faults begin, in each seed or round", positiveNumber, 2)
  .option("--parallel <count>", "how many seeds run at once", wholeNumber, 1)
  .option("--soak <minutes>", "keep one proxy running, and check its memory and descriptors too", positiveNumber)
  .parse();

const { seed: first, seeds, kind, seconds, parallel, soak: minutes } = program.opts();
const report = new Report();

async function runSeeds(names) {
  let next = first;
  async function lane() {
    while (next < first + (seeds ?? names.length)) {
      const seed = next++;
      const name = names[(seed - 1) % names.length];
      const job = JSON.stringify({ name, seed, seconds });
      const child = startChild(process.execPath, [SEED, job], { stdio: ["ignore", "inherit", "inherit", "ipc"] });
      child.process.on("message", (figures) => report.count(figures));
      if ((await child.exit).code === 0) continue;
      console.log(`FAIL --kind ${name} --seed ${seed}: the run itself crashed`);
      report.count({ rounds: 1, failed: 1 });
    }
  }
  await Promise.all(Array.from({ length: parallel }, lane));
}

async function runSoak(names) {
  const unfit = names.find((name) => !SOAK_KINDS.includes(name));
  if (unfit) program.error(`${unfit} cannot be soaked; choose from ${SOAK_KINDS.join(", ")}`);
  for (const { flat, detail } of await soak(names, { seed: first, minutes, seconds }, report)) {
    console.log(`${flat ? "ok  " : "FAIL"} ${detail}`);
    if (!flat) process.exitCode = 1;
  }
}

await (minutes ? runSoak(kind ?? SOAK_KINDS) : runSeeds(kind ?? NAMES));
console.log(report.summary());
if (report.totals.failed > 0) process.exitCode = 1;
