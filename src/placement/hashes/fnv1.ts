import type { CharValues, Hash32 } from "./bytes.js";

export interface FnvParameters {
  basis: number;
  prime: number;
}

export const FNV_32: FnvParameters = { basis: 0x811c9dc5 | 0, prime: 0x01000193 };

/** twemproxy keeps the low 32 bits of a 64-bit FNV, and those depend only on the low halves of its constants. */
export const FNV_64: FnvParameters = { basis: 0x84222325 | 0, prime: 0x000001b3 };

/** Fowler-Noll-Vo 1: multiply, then mix in the byte. */
export function fnv1({ basis, prime }: FnvParameters, chars: CharValues): Hash32 {
  return (bytes, start, end) => {
    let hash = basis;
    for (let i = start; i < end; i++) hash = Math.imul(hash, prime) ^ chars[bytes[i]];
    return hash;
  };
}
