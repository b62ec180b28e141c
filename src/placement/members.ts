import type { Member } from "./types.js";

/** A member that is not removed, with its place in the whole list. */
export interface LiveMember {
  index: number;
  name: Buffer;
  weight: number;
}

export function liveMembers(members: Member[]): LiveMember[] {
  return members.flatMap(({ name, weight, removed }, index) =>
    removed ? [] : [{ index, name: Buffer.from(name), weight }],
  );
}

/** twemproxy's order of servers: shorter names first, then by bytes. */
export function liveMembersByName(members: Member[]): LiveMember[] {
  return liveMembers(members).sort((a, b) => a.name.length - b.name.length || Buffer.compare(a.name, b.name));
}

export function totalWeight(members: { weight: number }[]): number {
  return members.reduce((sum, member) => sum + member.weight, 0);
}

export function sharesByWeight(members: Member[]): number[] {
  const total = totalWeight(liveMembers(members));
  return members.map((member) => (member.removed ? 0 : member.weight / total));
}

/** Gives each member as many consecutive buckets as it weighs, and returns the last bucket of each. */
export function lastBuckets(members: { weight: number }[]): Float64Array {
  let last = -1;
  return Float64Array.from(members, (member) => {
    last += member.weight;
    return last;
  });
}

/** The first position whose value is at least `value` (read as unsigned), or the length when there is none. */
export function firstAtLeast(sorted: Float64Array, value: number): number {
  const wanted = value >>> 0;
  let low = 0;
  let high = sorted.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle] < wanted) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The first `count` distinct owners met on one lap of a ring, starting at position `from`. */
export function walkRing(owners: Int32Array, from: number, count: number): number[] {
  const found: number[] = [];
  for (let step = 0; step < owners.length && found.length < count; step++) {
    const owner = owners[(from + step) % owners.length];
    if (!found.includes(owner)) found.push(owner);
  }
  return found;
}
