import { rotateLeft, wordAt } from "./bytes.js";

const SEED = 13;
const BLOCK = 12;
const MIX_ROTATIONS = [4, 6, 8, 16, 19, 4];
const FINAL_ROTATIONS = [14, 11, 25, 16, 4, 14, 24];

/** Bob Jenkins's lookup3 (`hashlittle`). Every step of a round is alike once the three words trade places. */
export function jenkins(bytes: Uint8Array, start: number, end: number): number {
  let a = (0xdeadbeef + (end - start) + SEED) | 0;
  let b = a;
  let c = a;
  for (let at = start; at < end; at += BLOCK) {
    a = (a + wordAt(bytes, at, end)) | 0;
    b = (b + wordAt(bytes, at + 4, end)) | 0;
    c = (c + wordAt(bytes, at + 8, end)) | 0;
    if (at + BLOCK >= end) return finish(a, b, c);
    for (let step = 0; step < MIX_ROTATIONS.length; step++) {
      const mixed = (a - c) ^ rotateLeft(c, MIX_ROTATIONS[step]);
      a = b;
      b = (c + b) | 0;
      c = mixed;
    }
  }
  return c;
}

function finish(a: number, b: number, c: number): number {
  for (let step = 0; step < FINAL_ROTATIONS.length; step++) {
    const mixed = ((c ^ b) - rotateLeft(b, FINAL_ROTATIONS[step])) | 0;
    c = a;
    a = b;
    b = mixed;
  }
  return b;
}
