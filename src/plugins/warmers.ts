import type { Logger } from "pino";
import { causeOf } from "./bounded.js";

/** What a worker answers: the interval of each of a pool's warmers, 0 for none; and one run, by index. */
export const LIST_WARMERS = "warmers.list";
export const RUN_WARMER = "warmers.run";

type AskOneWorker = (pool: string, topic: string, payload: unknown) => Promise<unknown>;

/** The clock of the warmers. It is kept in the deciding process, so each runs once however many workers there are. */
export class Warmers {
  private readonly timers = new Set<NodeJS.Timeout>();
  private round = 0;

  constructor(
    private readonly ask: AskOneWorker,
    private readonly logger: Logger,
  ) {}

  /** Runs every warmer now, and then on its interval. Never rejects. */
  async start(pools: string[]): Promise<void> {
    this.stop();
    const { round } = this;
    const runs = pools.map(async (pool) => {
      const intervals = ((await this.tell(pool, LIST_WARMERS, null)) ?? []) as number[];
      await Promise.all(intervals.map((interval, index) => this.run(round, pool, index, interval)));
    });
    await Promise.all(runs);
  }

  stop(): void {
    this.round++;
    for (const timer of this.timers) clearTimeout(timer);
    this.timers.clear();
  }

  private async run(round: number, pool: string, index: number, interval: number): Promise<void> {
    if (round === this.round) await this.tell(pool, RUN_WARMER, index);
    if (round !== this.round || interval === 0) return;
    const timer = setTimeout(() => {
      this.timers.delete(timer);
      void this.run(round, pool, index, interval);
    }, interval);
    this.timers.add(timer);
  }

  private tell(pool: string, topic: string, payload: unknown): Promise<unknown> {
    return this.ask(pool, topic, payload).catch((thrown) =>
      this.logger.warn({ pool }, `cannot run the warmers of pool ${pool}: ${causeOf(thrown)}`),
    );
  }
}
