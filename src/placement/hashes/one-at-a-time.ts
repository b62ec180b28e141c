import type { CharValues, Hash32 } from "./bytes.js";

/** Bob Jenkins's one-at-a-time hash. */
export function oneAtATime(chars: CharValues): Hash32 {
  return (bytes, start, end) => {
    let hash = 0;
    for (let i = start; i < end; i++) {
      hash = Math.imul(hash + chars[bytes[i]], 1025);
      hash ^= hash >>> 6;
    }
    hash = Math.imul(hash, 9);
    return Math.imul(hash ^ (hash >>> 11), 32769);
  };
}
