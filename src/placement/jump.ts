import type { Hash32 } from "./hashes/bytes.js";
import { firstAtLeast, lastBuckets, sharesByWeight, totalWeight } from "./members.js";
import { mix } from "./mix.js";
import type { Member, Placement } from "./types.js";

// The halves of 2862933555777941757, the multiplier of the paper's 64-bit generator.
const MULTIPLIER_HIGH = 0x27bb2ee6;
const MULTIPLIER_LOW = 0x87b0b0fd;
const DRAWS = 64;

/** Lamping and Veach's jump consistent hash of a 32-bit key, in halves because BigInt allocates. */
function jumpBucket(key: number, buckets: number): number {
  let high = 0;
  let low = key | 0;
  let bucket = 0;
  for (let next = 0; next < buckets; next = Math.floor((bucket + 1) * (2 ** 31 / ((high >>> 1) + 1)))) {
    bucket = next;
    // Both products stay below 2^48, so they are exact.
    const carry = Math.floor(((low & 0xffff) * MULTIPLIER_LOW + 1) / 0x10000);
    const overflow = Math.floor(((low >>> 16) * MULTIPLIER_LOW + carry) / 0x10000);
    high = (Math.imul(high, MULTIPLIER_LOW) + Math.imul(low, MULTIPLIER_HIGH) + overflow) | 0;
    low = (Math.imul(low, MULTIPLIER_LOW) + 1) | 0;
  }
  return bucket;
}

/**
 * Jump hashing over one bucket per unit of weight, in config order. Removed members keep their buckets, and a key
 * that draws one draws again, so no other key moves.
 */
export class Jump implements Placement {
  private readonly buckets: number;
  private readonly lastBuckets: Float64Array;
  private readonly removed: Uint8Array;

  constructor(
    private readonly members: Member[],
    private readonly hash: Hash32,
  ) {
    this.buckets = totalWeight(members);
    this.lastBuckets = lastBuckets(members);
    this.removed = Uint8Array.from(members, (member) => (member.removed ? 1 : 0));
  }

  /** After `DRAWS` draws the members are taken in turn, so a search always ends. */
  private candidate(hash: number, draw: number): number {
    if (draw >= DRAWS) return ((hash >>> 0) + draw) % this.removed.length;
    return firstAtLeast(this.lastBuckets, jumpBucket(draw === 0 ? hash : mix(hash, draw), this.buckets));
  }

  locate(bytes: Uint8Array, start: number, end: number): number {
    const hash = this.hash(bytes, start, end);
    for (let draw = 0; ; draw++) {
      const member = this.candidate(hash, draw);
      if (this.removed[member] === 0) return member;
    }
  }

  rank(key: Uint8Array, count: number): number[] {
    const hash = this.hash(key, 0, key.length);
    const found: number[] = [];
    for (let draw = 0; draw < DRAWS + this.removed.length && found.length < count; draw++) {
      const member = this.candidate(hash, draw);
      if (this.removed[member] === 0 && !found.includes(member)) found.push(member);
    }
    return found;
  }

  shares(): number[] {
    return sharesByWeight(this.members);
  }
}
