// The global of this name is a getter, which costs a look-up on each use.
import { performance } from "node:perf_hooks";
import { pace } from "./pace.js";

/** Work that waits until every ready socket has been read, so that each is written once per event-loop turn. */
export interface Deferred {
  /** Owned by `defer`. */
  deferred: boolean;
  runDeferred(): void;
}

const queue: (Deferred | undefined)[] = [];
let count = 0;
const neverSignalled = new Int32Array(new SharedArrayBuffer(4));

export function defer(work: Deferred): void {
  if (work.deferred) return;
  work.deferred = true;
  if (count === 0) {
    pace.now = performance.now();
    setImmediate(runAll);
  }
  queue[count++] = work;
}

/** Work deferred meanwhile runs in the same pass. */
function runAll(): void {
  for (let i = 0; i < count; i++) {
    const work = queue[i] as Deferred;
    queue[i] = undefined;
    work.deferred = false;
    work.runDeferred();
  }
  const nap = pace.napAfter(count);
  count = 0;
  // Timers have whole milliseconds, and would let each packet wake the process meanwhile.
  if (nap > 0) Atomics.wait(neverSignalled, 0, 0, nap);
}
