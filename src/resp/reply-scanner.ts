import {
  ARRAY,
  ATTRIBUTE,
  BIG_NUMBER,
  BOOLEAN,
  BULK,
  BULK_ERROR,
  CR,
  DOUBLE,
  ERROR,
  INCOMPLETE,
  INTEGER,
  LF,
  MAP,
  MINUS,
  NULL,
  ProtocolError,
  PUSH,
  SET,
  SIMPLE,
  VERBATIM,
  ZERO,
} from "./bytes.js";

const MAX_DIGITS = 10;
const MAX_LINE_BYTES = 64 * 1024 * 1024;

/**
 * Finds the end of a RESP2 or RESP3 reply in place, without recursion. A reply that is incomplete can be
 * scanned again with more bytes, and at another position: the scan goes on where it stopped.
 */
export class ReplyScanner {
  /** Set when a reply nests deeper than the limit; its end is still found. The caller clears it. */
  tooDeep = false;
  /** When incomplete inside a bulk string, the reply's length up to that string's end; else 0. */
  expected = 0;
  private offset = 0;
  /** Values still to come, at all depths together. */
  private left = 1;
  /** For each open aggregate, what `left` will be when it closes. */
  private readonly closesAt: number[] = [];
  private depth = 0;

  constructor(private readonly maxNesting: number) {}

  /** The length of the reply at `start`, or INCOMPLETE. */
  scan(bytes: Buffer, start: number, end: number): number {
    let at = start + this.offset;
    let left = this.left;
    while (left > 0) {
      if (at >= end) return this.suspend(at - start, left, 0);
      const type = bytes[at];
      let cursor = at + 1;
      if (isLine(type)) {
        while (cursor < end && bytes[cursor] !== LF) cursor++;
        if (cursor - at > MAX_LINE_BYTES) throw new ProtocolError("a reply line has no end");
        if (cursor === end) return this.suspend(at - start, left, 0);
        at = cursor + 1;
        left--;
        continue;
      }
      const negative = cursor < end && bytes[cursor] === MINUS;
      if (negative) cursor++;
      let length = 0;
      for (; cursor < end && bytes[cursor] !== CR; cursor++) {
        const digit = bytes[cursor] - ZERO;
        if (digit < 0 || digit > 9 || cursor - at > MAX_DIGITS) throw new ProtocolError("invalid length in a reply");
        length = length * 10 + digit;
      }
      cursor += 2;
      if (cursor > end) return this.suspend(at - start, left, 0);
      if (type === BULK || type === VERBATIM || type === BULK_ERROR) {
        if (!negative) cursor += length + 2;
        if (cursor > end) return this.suspend(at - start, left, cursor - start);
        left--;
      } else {
        left = this.open(type, negative ? 0 : length, left);
      }
      at = cursor;
    }
    this.offset = this.depth = 0;
    this.left = 1;
    return at - start;
  }

  /** Gives up the scanned part of an incomplete reply and returns its length; the scan goes on after it. */
  release(): number {
    const scanned = this.offset;
    this.offset = 0;
    return scanned;
  }

  private open(type: number, count: number, left: number): number {
    if (type !== ARRAY && type !== MAP && type !== SET && type !== PUSH && type !== ATTRIBUTE) {
      throw new ProtocolError(`a reply starts with byte ${type}, which is no RESP type`);
    }
    while (this.depth > 0 && this.closesAt[this.depth - 1] >= left) this.depth--;
    // An attribute comes before the value that it describes, and is not one itself.
    const after = type === ATTRIBUTE ? left : left - 1;
    if (this.depth === this.maxNesting) this.tooDeep = true;
    else this.closesAt[this.depth++] = after;
    return after + (type === MAP || type === ATTRIBUTE ? 2 * count : count);
  }

  private suspend(offset: number, left: number, expected: number): number {
    this.offset = offset;
    this.left = left;
    this.expected = expected;
    return INCOMPLETE;
  }
}

function isLine(type: number): boolean {
  return (
    type !== BULK &&
    (type === SIMPLE ||
      type === INTEGER ||
      type === ERROR ||
      type === NULL ||
      type === DOUBLE ||
      type === BOOLEAN ||
      type === BIG_NUMBER)
  );
}
