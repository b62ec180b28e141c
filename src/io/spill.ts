import { giveSlab } from "./slabs.js";

/**
 * Storage for what piles up behind a slow reader. The allocator keeps freed heap memory, and steady traffic makes
 * too little garbage to start a collection; a resizable buffer has pages of its own, which go back to the system
 * the moment that it shrinks.
 */
export const SPILL_ABOVE = 24 * 1024 * 1024;

export function spill(source: Buffer, start: number, end: number): Buffer {
  const size = end - start;
  const copy = Buffer.from(new ArrayBuffer(size, { maxByteLength: size }), 0, size);
  source.copy(copy, 0, start, end);
  return copy;
}

/** Gives back a spill or a slab. */
export function release(bytes: Buffer): void {
  const { buffer } = bytes;
  if (buffer instanceof ArrayBuffer && buffer.resizable) buffer.resize(0);
  else giveSlab(bytes);
}
