import { expect, test } from "vitest";
import { Pace, Stopwatch } from "../../src/io/pace.js";

/** Clients that each send again as soon as they are answered, `wait` milliseconds later. */
function run(pace, clients, wait) {
  const watches = Array.from({ length: clients }, () => new Stopwatch());
  for (let request = 0; request < 1000; request++) {
    pace.now += wait / clients;
    pace.stop(watches[request % clients]);
    pace.start(watches[request % clients]);
  }
  return pace;
}

test("a few clients are never delayed, however slow the servers", () => {
  for (const clients of [1, 4, 8]) expect(run(new Pace(), clients, 50).napAfter(1)).toBe(0);
});

test("a crowd gets naps of a fifth of its wait, within bounds", () => {
  expect([0.05, 0.5, 50].map((wait) => run(new Pace(), 50, wait).napAfter(1))).toEqual([0, expect.closeTo(0.1), 0.15]);
});

test("naps end when turns are full, when the crowd leaves, and when batching is off", () => {
  expect(run(new Pace(), 50, 1).napAfter(40)).toBe(0);
  expect(run(run(new Pace(), 50, 1), 1, 1).napAfter(1)).toBe(0);
  expect(run(Object.assign(new Pace(), { enabled: false }), 50, 1).napAfter(1)).toBe(0);
});
