import { type CharValues, type Hash32, wordAt } from "./bytes.js";

function stir(hash: number, left: number, right: number): number {
  const mixed = hash ^ (hash << left);
  return (mixed + (mixed >>> right)) | 0;
}

/** Paul Hsieh's SuperFastHash, starting from 0 and not from the length, as twemproxy does. */
export function hsieh(chars: CharValues): Hash32 {
  return (bytes, start, end) => {
    let hash = 0;
    let at = start;
    for (; at + 4 <= end; at += 4) {
      const word = wordAt(bytes, at, end);
      hash = (hash + (word & 0xffff)) | 0;
      hash ^= (hash << 16) ^ ((word >>> 16) << 11);
      hash = (hash + (hash >>> 11)) | 0;
    }
    const left = end - at;
    hash = (hash + (wordAt(bytes, at, end) & 0xffff)) | 0;
    if (left === 3) {
      hash ^= (hash << 16) ^ (chars[bytes[at + 2]] << 18);
      hash = (hash + (hash >>> 11)) | 0;
    } else if (left === 2) hash = stir(hash, 11, 17);
    else if (left === 1) hash = stir(hash, 10, 1);
    return stir(stir(stir(hash, 3, 5), 4, 17), 25, 6);
  };
}
