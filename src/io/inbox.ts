import { copyBytes, EMPTY, giveSlab, isStable, LARGEST_SLAB, takeSlab } from "./slabs.js";

/** Received bytes that could not be used yet, kept contiguous. Holds no memory while empty. */
export class Inbox {
  bytes = EMPTY;
  start = 0;
  end = 0;

  get size(): number {
    return this.end - this.start;
  }

  /** `room` is the capacity to grow to if growth is needed; doubling by default keeps the cost linear. */
  append(source: Buffer, start: number, end: number, room = 2 * this.size): void {
    if (this.end + end - start > this.bytes.length) {
      const needed = this.size + end - start;
      const wanted = Math.max(room, needed);
      // While a reused slab has room to spare, it beats a larger buffer that the collector must free.
      this.moveTo(4 * needed <= 3 * LARGEST_SLAB ? Math.min(wanted, LARGEST_SLAB) : wanted);
    }
    copyBytes(source, start, end, this.bytes, this.end);
    this.end += end - start;
  }

  consume(count: number): void {
    this.start += count;
    if (this.start === this.end) this.clear();
    // A few bytes must not pin the buffer of a huge value.
    else if (isStable(this.bytes) && this.start > 8 * this.size) this.moveTo(2 * this.size);
  }

  clear(): void {
    giveSlab(this.bytes);
    this.bytes = EMPTY;
    this.start = this.end = 0;
  }

  private moveTo(capacity: number): void {
    const size = this.size;
    const next = takeSlab(capacity);
    copyBytes(this.bytes, this.start, this.end, next, 0);
    giveSlab(this.bytes);
    this.bytes = next;
    this.start = 0;
    this.end = size;
  }
}
