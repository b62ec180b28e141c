const SAMPLES_PER_MILLI = 1;
const WINDOW_MILLIS = 200;
const WINDOW_BUDGET = SAMPLES_PER_MILLI * WINDOW_MILLIS;
/** Past its budget, a window doubles the gap after each run of this many samples. */
const OVERDRAFT = 16;
const MAX_GAP = 2048;

/** Decides how many commands lie between samples: none at light traffic, and enough for 1,000 samples a second. */
export class Sampler {
  /** The mean number of commands that one sample stands for. */
  private gap = 1;
  private windowStart = 0;
  private samples = 0;
  private commands = 0;

  stride(now: number): number {
    const elapsed = now - this.windowStart;
    if (elapsed >= WINDOW_MILLIS) {
      this.gap = Math.min(Math.max(this.commands / elapsed / SAMPLES_PER_MILLI, 1), MAX_GAP);
      this.windowStart = now;
      this.samples = this.commands = 0;
    }
    if (++this.samples > WINDOW_BUDGET && this.samples % OVERDRAFT === 0) this.gap = Math.min(this.gap * 2, MAX_GAP);
    // A fixed stride would lock on to one position of a repeating pipeline.
    const stride = Math.round(Math.random() * 2 * (this.gap - 1));
    this.commands += stride + 1;
    return stride;
  }
}
