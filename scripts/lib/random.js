import { createHash } from "node:crypto";

/** A repeatable stream of random choices. Each list of labels gives a stream of its own. */
export function seeded(...labels) {
  let state = createHash("sha256").update(labels.join("/")).digest().readInt32LE();
  // Mulberry32.
  function fraction() {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  }
  const between = (least, most) => least + Math.floor(fraction() * (most - least + 1));
  return {
    between,
    chance: (share) => fraction() < share,
    pick: (choices) => choices[between(0, choices.length - 1)],
    /** From `least` to `most` results of `make`. */
    several: (least, most, make) => Array.from({ length: between(least, most) }, (_, index) => make(index)),
  };
}
