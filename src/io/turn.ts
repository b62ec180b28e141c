/** Work that waits until every ready socket has been read, so that each is written once per event-loop turn. */
export interface Deferred {
  /** Owned by `defer`. */
  deferred: boolean;
  runDeferred(): void;
}

const queue: (Deferred | undefined)[] = [];
let count = 0;

export function defer(work: Deferred): void {
  if (work.deferred) return;
  work.deferred = true;
  if (count === 0) setImmediate(runAll);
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
  count = 0;
}
