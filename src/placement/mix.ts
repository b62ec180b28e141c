/** The `round`th of a series of well-spread words drawn from `seed` (MurmurHash3's finaliser over a Weyl sequence). */
export function mix(seed: number, round: number): number {
  let word = (seed + Math.imul(round, 0x9e3779b9)) | 0;
  word = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
  return word ^ (word >>> 16);
}
