import type { Hash32 } from "./hashes/bytes.js";
import { md5Words } from "./hashes/md5.js";
import { firstAtLeast, liveMembersByName, totalWeight, walkRing } from "./members.js";
import type { Member, Placement } from "./types.js";

const POINTS_PER_SERVER = 160;
const POINTS_PER_DIGEST = 4;
const MAX_LABEL_BYTES = 272;

/** twemproxy rounds each step to a 32-bit float, which gives each of 25 equal servers 39 digests and not 40. */
function digestCount(weight: number, total: number, servers: number): number {
  const float = Math.fround;
  const share = float(float(weight) / float(total));
  return Math.floor(float(float((float(share * POINTS_PER_SERVER) / POINTS_PER_DIGEST) * servers) + 1e-10));
}

/** twemproxy's ring. It is built from the live servers alone, so an ejection can change the others' point counts. */
export class Ketama implements Placement {
  private readonly points: Float64Array;
  private readonly owners: Int32Array;

  /** @param hashRange how many values `hash` can give */
  constructor(
    private readonly members: Member[],
    private readonly hash: Hash32,
    private readonly hashRange: number,
  ) {
    const live = liveMembersByName(members);
    const total = totalWeight(live);
    const ring: { point: number; owner: number }[] = [];
    for (const { index, name, weight } of live) {
      const digests = digestCount(weight, total, live.length);
      for (let digest = 0; digest < digests; digest++) {
        const label = Buffer.concat([name, Buffer.from(`-${digest}`)]);
        for (const word of md5Words(label, 0, Math.min(label.length, MAX_LABEL_BYTES))) {
          ring.push({ point: word >>> 0, owner: index });
        }
      }
    }
    ring.sort((a, b) => a.point - b.point);
    this.points = Float64Array.from(ring, (entry) => entry.point);
    this.owners = Int32Array.from(ring, (entry) => entry.owner);
  }

  locate(bytes: Uint8Array, start: number, end: number): number {
    const position = firstAtLeast(this.points, this.hash(bytes, start, end));
    return this.owners[position === this.owners.length ? 0 : position];
  }

  rank(key: Uint8Array, count: number): number[] {
    return walkRing(this.owners, firstAtLeast(this.points, this.hash(key, 0, key.length)), count);
  }

  shares(): number[] {
    const shares = this.members.map(() => 0);
    let covered = 0;
    this.points.forEach((point, position) => {
      const reach = Math.min((point + 1) / this.hashRange, 1);
      shares[this.owners[position]] += reach - covered;
      covered = reach;
    });
    shares[this.owners[0]] += 1 - covered;
    return shares;
  }
}
