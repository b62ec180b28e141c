import { monitorEventLoopDelay } from "node:perf_hooks";
import type { Vitals } from "./worker-stats.js";

const RESOLUTION_MILLIS = 20;
const WINDOW_MILLIS = 15_000;

/** How late timers run. Reports the worse of the present window and the last, so a scrape misses no stall. */
export class LoopDelay {
  private readonly histogram = monitorEventLoopDelay({ resolution: RESOLUTION_MILLIS });
  private windowStart = performance.now();
  private last: Vitals["loopDelay"] = { p50: 0, p99: 0, max: 0 };

  watch(on: boolean): void {
    if (on) this.histogram.enable();
    else this.histogram.disable();
  }

  read(): Vitals["loopDelay"] {
    const { histogram, last } = this;
    // Node records the whole time between two ticks, in nanoseconds.
    const [p50, p99, max] = [histogram.percentile(50), histogram.percentile(99), histogram.max].map((nanos) =>
      Math.max(nanos / 1e6 - RESOLUTION_MILLIS, 0),
    );
    if (performance.now() - this.windowStart >= WINDOW_MILLIS) {
      this.windowStart = performance.now();
      this.last = { p50, p99, max };
      histogram.reset();
    }
    return { p50: Math.max(p50, last.p50), p99: Math.max(p99, last.p99), max: Math.max(max, last.max) };
  }
}
