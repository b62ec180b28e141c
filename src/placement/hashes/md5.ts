import { rotateLeft, wordAt } from "./bytes.js";

// RFC 1321, written out because node:crypto allocates for every key and refuses MD5 in FIPS mode.
const SINES = Int32Array.from({ length: 64 }, (_, step) => Math.floor(Math.abs(Math.sin(step + 1)) * 2 ** 32));
const ROTATIONS = [7, 12, 17, 22, 5, 9, 14, 20, 4, 11, 16, 23, 6, 10, 15, 21];
const INITIAL_STATE = Int32Array.of(0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476);
const BLOCK_BYTES = 64;
const LENGTH_BYTES = 8;

const state = new Int32Array(4);
const block = new Int32Array(16);

function compress(): void {
  let a = state[0];
  let b = state[1];
  let c = state[2];
  let d = state[3];
  for (let step = 0; step < 64; step++) {
    const round = step >> 4;
    let sum: number;
    if (round === 0) sum = ((b & c) | (~b & d)) + block[step];
    else if (round === 1) sum = ((d & b) | (~d & c)) + block[(5 * step + 1) & 15];
    else if (round === 2) sum = (b ^ c ^ d) + block[(3 * step + 5) & 15];
    else sum = (c ^ (b | ~d)) + block[(7 * step) & 15];
    const next = (b + rotateLeft((a + sum + SINES[step]) | 0, ROTATIONS[round * 4 + (step & 3)])) | 0;
    a = d;
    d = c;
    c = b;
    b = next;
  }
  state[0] += a;
  state[1] += b;
  state[2] += c;
  state[3] += d;
}

/** The digest as four little-endian words, valid until the next call. */
export function md5Words(bytes: Uint8Array, start: number, end: number): Int32Array {
  const length = end - start;
  state.set(INITIAL_STATE);
  for (let at = start; at <= end + LENGTH_BYTES; at += BLOCK_BYTES) {
    for (let word = 0; word < 16; word++) block[word] = wordAt(bytes, at + word * 4, end);
    const left = end - at;
    if (left >= 0 && left < BLOCK_BYTES) block[left >> 2] |= 0x80 << ((left & 3) * 8);
    if (left < BLOCK_BYTES - LENGTH_BYTES) {
      block[14] = length << 3;
      block[15] = length >>> 29;
    }
    compress();
  }
  return state;
}

export function md5(bytes: Uint8Array, start: number, end: number): number {
  return md5Words(bytes, start, end)[0];
}
