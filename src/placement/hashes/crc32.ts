import { crc32a } from "./crc32a.js";

export const CRC32_RANGE = 2 ** 15;

/** libmemcached's variant: only bits 16 to 30 of the CRC. */
export function crc32(bytes: Uint8Array, start: number, end: number): number {
  return (crc32a(bytes, start, end) >>> 16) & (CRC32_RANGE - 1);
}
