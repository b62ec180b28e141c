/** Inputs are latin1 strings, so that any bytes can be cut and joined as text. */

const ODD_NUMBERS = [
  "0",
  "-0",
  "-1",
  "-2",
  "00",
  "01",
  "+1",
  "1e3",
  " 1",
  "",
  "2147483647",
  "2147483648",
  "4294967297",
];
export const RESP_PIECES = [..."*$%~>|+-:_,#(!=\r\n\0 ", "\r\n", ...ODD_NUMBERS, "9".repeat(18), "9".repeat(19)];

export const toBuffer = (text) => Buffer.from(text, "latin1");

export function anyBytes(random, most) {
  const one = () => (random.chance(0.3) ? random.pick(RESP_PIECES) : String.fromCharCode(random.between(0, 255)));
  return random.several(0, most, one).join("");
}

/** Makes a few small edits, some of them with `pieces`. */
export function mutate(text, random, pieces) {
  const edits = [
    (head, tail) => head + random.pick(pieces) + tail,
    (head, tail) => head + random.pick(pieces) + tail.slice(1),
    (head, tail) => head + tail.replace(/\d+/, () => random.pick(ODD_NUMBERS)),
    (head, tail) => head + String.fromCharCode(random.between(0, 255)) + tail.slice(1),
    (head, tail) => head + tail.slice(random.between(1, 8)),
    (head, tail) => head + tail.slice(0, random.between(1, 40)) + tail,
    (head) => head,
  ];
  let result = text;
  for (let left = random.between(1, 3); left > 0; left--) {
    const at = random.between(0, result.length);
    result = random.pick(edits)(result.slice(0, at), result.slice(at));
  }
  return result;
}

/**
 * Offers `text` as a socket would: in pieces, each time at another position, and between bytes that are not its own.
 * `scan(bytes, start, end)` gives the length of the next frame, or a negative number for none yet. Returns the frames,
 * and whether `scan` threw a `Refusal`.
 */
export function feed(text, random, Refusal, scan) {
  const frames = [];
  const step = random.pick([1, 7, 200, text.length]) + (text.length >> 8);
  let used = 0;
  try {
    for (let known = 0; known < text.length; ) {
      known = Math.min(text.length, known + random.between(1, step));
      const before = "*1\r\n".slice(0, random.between(0, 4));
      const bytes = toBuffer(before + text.slice(used, known) + random.pick(["\r\n", "\n", "1\r\n", "-"]));
      const end = before.length + known - used;
      for (let at = before.length; at < end; ) {
        const length = scan(bytes, at, end);
        if (length < 0) break;
        if (!(length > 0 && at + length <= end)) throw new Error(`a frame of ${length} bytes in ${end - at}`);
        frames.push(text.slice(used, used + length));
        at += length;
        used += length;
      }
    }
  } catch (error) {
    if (error instanceof Refusal) return { frames, refused: true };
    throw error;
  }
  return { frames, refused: false };
}
