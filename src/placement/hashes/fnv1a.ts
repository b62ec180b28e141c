import type { CharValues, Hash32 } from "./bytes.js";
import type { FnvParameters } from "./fnv1.js";

/** Fowler-Noll-Vo 1a: mix in the byte, then multiply. */
export function fnv1a({ basis, prime }: FnvParameters, chars: CharValues): Hash32 {
  return (bytes, start, end) => {
    let hash = basis;
    for (let i = start; i < end; i++) hash = Math.imul(hash ^ chars[bytes[i]], prime);
    return hash;
  };
}
