const STAR = 0x2a;
const QUESTION = 0x3f;
const OPEN = 0x5b;
const BACKSLASH = 0x5c;
const CLOSE = 0x5d;
const CARET = 0x5e;
const DASH = 0x2d;
const NO_MATCH = -1;

/** Matches as Redis's KEYS does, in time bounded by the product of the lengths. */
export function globMatches(pattern: Uint8Array, subject: Uint8Array): boolean {
  let at = 0;
  let afterStar = -1;
  let starCovers = 0;
  for (let index = 0; index < subject.length; ) {
    if (pattern[at] === STAR) {
      afterStar = ++at;
      starCovers = index;
      continue;
    }
    const next = at < pattern.length ? matchOne(pattern, at, subject[index]) : NO_MATCH;
    if (next !== NO_MATCH) {
      at = next;
      index++;
    } else if (afterStar >= 0) {
      at = afterStar;
      index = ++starCovers;
    } else {
      return false;
    }
  }
  while (pattern[at] === STAR) at++;
  return at >= pattern.length;
}

/** Where the pattern goes on if its element at `at` matches the byte. */
function matchOne(pattern: Uint8Array, at: number, byte: number): number {
  if (pattern[at] === QUESTION) return at + 1;
  if (pattern[at] !== OPEN) {
    const literal = pattern[at] === BACKSLASH && at + 1 < pattern.length ? at + 1 : at;
    return pattern[literal] === byte ? literal + 1 : NO_MATCH;
  }
  const negated = pattern[at + 1] === CARET;
  let found = false;
  let cursor = at + (negated ? 2 : 1);
  for (; cursor < pattern.length && pattern[cursor] !== CLOSE; cursor++) {
    let from = pattern[cursor];
    let to = from;
    if (from === BACKSLASH && cursor + 1 < pattern.length) {
      from = to = pattern[++cursor];
    } else if (pattern[cursor + 1] === DASH && cursor + 2 < pattern.length) {
      cursor += 2;
      to = pattern[cursor];
    }
    found ||= byte >= Math.min(from, to) && byte <= Math.max(from, to);
  }
  return found !== negated ? cursor + 1 : NO_MATCH;
}

/** A pattern that matches only these bytes. */
export function globEscape(literal: Buffer): Buffer {
  return Buffer.from(literal.toString("latin1").replace(/[*?[\]\\]/g, "\\$&"), "latin1");
}
