import { wordAt } from "./bytes.js";

const MULTIPLIER = 0x5bd1e995;

/** Austin Appleby's MurmurHash2, with libmemcached's seed of 0xdeadbeef times the length. */
export function murmur(bytes: Uint8Array, start: number, end: number): number {
  const length = end - start;
  let hash = Math.imul(0xdeadbeef, length) ^ length;
  let at = start;
  for (; at + 4 <= end; at += 4) {
    const word = Math.imul(wordAt(bytes, at, end), MULTIPLIER);
    hash = Math.imul(hash, MULTIPLIER) ^ Math.imul(word ^ (word >>> 24), MULTIPLIER);
  }
  if (at < end) hash = Math.imul(hash ^ wordAt(bytes, at, end), MULTIPLIER);
  hash = Math.imul(hash ^ (hash >>> 13), MULTIPLIER);
  return hash ^ (hash >>> 15);
}
