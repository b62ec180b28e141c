/**
 * Reused buffers in power-of-two sizes, so that steady traffic allocates nothing.
 *
 * Bytes handed to a callback are borrowed: their buffer is written again once the callback returns. The one
 * exception is a buffer larger than any slab, which is never reused and so may be kept by reference.
 */
const SMALLEST_BITS = 12;
const LARGEST_BITS = 21;
const MAX_IDLE_BYTES = 16 * 1024 * 1024;

export const LARGEST_SLAB = 1 << LARGEST_BITS;
export const EMPTY: Buffer = Buffer.alloc(0);

const idle: Buffer[][] = Array.from({ length: LARGEST_BITS + 1 }, () => []);
let idleBytes = 0;

/** A buffer of at least `size` bytes, with old contents. */
export function takeSlab(size: number): Buffer {
  if (size > LARGEST_SLAB) return Buffer.allocUnsafeSlow(size);
  const bits = size <= 1 << SMALLEST_BITS ? SMALLEST_BITS : 32 - Math.clz32(size - 1);
  const slab = idle[bits].pop();
  if (slab === undefined) return Buffer.allocUnsafeSlow(1 << bits);
  idleBytes -= slab.length;
  return slab;
}

export function giveSlab(slab: Buffer): void {
  const size = slab.length;
  if (size === 0 || size > LARGEST_SLAB || idleBytes + size > MAX_IDLE_BYTES) return;
  idleBytes += size;
  idle[31 - Math.clz32(size)].push(slab);
}

export function isStable(bytes: Buffer): boolean {
  return bytes.length > LARGEST_SLAB;
}

/** Below this, a loop beats the view that a native copy needs. */
const LOOP_COPY_BYTES = 48;

export function copyBytes(source: Buffer, start: number, end: number, target: Buffer, at: number): void {
  if (end - start <= LOOP_COPY_BYTES) {
    for (let from = start, to = at; from < end; from++, to++) target[to] = source[from];
  } else {
    source.copy(target, at, start, end);
  }
}

/** Borrowed bytes in a form that may be kept. */
export function keepBytes(source: Buffer, start: number, end: number): Buffer {
  if (end - start > LARGEST_SLAB) return source.subarray(start, end);
  const kept = Buffer.allocUnsafe(end - start);
  copyBytes(source, start, end, kept, 0);
  return kept;
}
