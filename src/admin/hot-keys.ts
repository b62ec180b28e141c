import { createHash } from "node:crypto";
import type { HotKey, KeyHead } from "./worker-stats.js";

const MAX_HEAD_BYTES = 128;
const MAX_TRACKED = 1024;
const MAX_REPORTED = 50;
const MAX_KEYS_PER_SAMPLE = 8;
/** A use counts 1/e as much after this long. */
const DECAY_MILLIS = 10_000;
const MIN_RATE = 0.01;

export function keyHead(key: Buffer): KeyHead {
  return { head: key.toString("latin1", 0, MAX_HEAD_BYTES), truncated: key.length > MAX_HEAD_BYTES };
}

function identify(key: Buffer): string {
  const { head, truncated } = keyHead(key);
  return truncated ? head + createHash("sha256").update(key).digest("base64") : head;
}

/**
 * The most used keys of late, in bounded memory: when the table is full, its colder half goes.
 * Newer uses weigh more, in place of older ones weighing less, so a use touches one score only.
 */
export class HotKeys {
  private scores = new Map<string, number>();
  private total = 0;
  /** The time at which a use weighs 1. */
  private epoch = 0;

  add(keys: Buffer[], weight: number, now: number): void {
    if (now - this.epoch > DECAY_MILLIS) this.decay(now);
    const step = Math.ceil(keys.length / MAX_KEYS_PER_SAMPLE);
    const score = weight * step * Math.exp((now - this.epoch) / DECAY_MILLIS);
    for (let index = Math.floor(Math.random() * step); index < keys.length; index += step) {
      if (this.scores.size >= MAX_TRACKED) this.scores = new Map(this.hottest(MAX_TRACKED / 2));
      const id = identify(keys[index]);
      this.scores.set(id, (this.scores.get(id) ?? 0) + score);
      this.total += score;
    }
  }

  report(now: number): { keyRate: number; hotKeys: HotKey[] } {
    this.decay(now);
    const perSecond = 1000 / DECAY_MILLIS;
    const hotKeys = this.hottest(MAX_REPORTED).map(([id, score]) => ({
      id,
      head: id.slice(0, MAX_HEAD_BYTES),
      truncated: id.length > MAX_HEAD_BYTES,
      rate: score * perSecond,
    }));
    return { keyRate: this.total * perSecond, hotKeys: hotKeys.filter(({ rate }) => rate >= MIN_RATE) };
  }

  private hottest(count: number): [string, number][] {
    return [...this.scores].sort((a, b) => b[1] - a[1]).slice(0, count);
  }

  private decay(now: number): void {
    const factor = Math.exp((this.epoch - now) / DECAY_MILLIS);
    for (const [id, score] of this.scores) this.scores.set(id, score * factor);
    this.total *= factor;
    this.epoch = now;
  }
}
