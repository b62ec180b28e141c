import type { Hash32 } from "./hashes/bytes.js";
import { firstAtLeast, lastBuckets, liveMembersByName, sharesByWeight, totalWeight, walkRing } from "./members.js";
import type { Member, Placement } from "./types.js";

/** twemproxy's `modula`: the hash modulo the total weight of the live servers. */
export class Modula implements Placement {
  private readonly buckets: number;
  private readonly lastBuckets: Float64Array;
  private readonly owners: Int32Array;

  constructor(
    private readonly members: Member[],
    private readonly hash: Hash32,
  ) {
    const live = liveMembersByName(members);
    this.buckets = totalWeight(live);
    this.lastBuckets = lastBuckets(live);
    this.owners = Int32Array.from(live, (member) => member.index);
  }

  private position(bytes: Uint8Array, start: number, end: number): number {
    return firstAtLeast(this.lastBuckets, (this.hash(bytes, start, end) >>> 0) % this.buckets);
  }

  locate(bytes: Uint8Array, start: number, end: number): number {
    return this.owners[this.position(bytes, start, end)];
  }

  rank(key: Uint8Array, count: number): number[] {
    return walkRing(this.owners, this.position(key, 0, key.length), count);
  }

  shares(): number[] {
    return sharesByWeight(this.members);
  }
}
