/** The request scanner against a slow reading of the grammar, and what it accepts against a real server. */
import { deepStrictEqual, ok } from "node:assert";
import { ProtocolError } from "../../../dist/resp/bytes.js";
import { RequestScanner } from "../../../dist/resp/request-scanner.js";
import { anyBytes, feed, mutate, RESP_PIECES } from "../bytes.js";
import { startWitness } from "../witness.js";

const LIMITS = { max_bulk: 300, max_args: 100 };
const COUNT = /^\*(0|-?[1-9]\d{0,17})\r\n/;
const LENGTH = /^\$(0|[1-9]\d{0,17})\r\n/;
/** No header is longer, so with this many bytes at hand a scanner must have decided. */
const LONGEST_HEADER = 22;

/** `{ args, length }` for a frame; else `{ broken }`, which is undefined if a scanner may refuse now or later. */
function readFrame(text) {
  const noHeader = (rest) => ({ broken: rest.length >= LONGEST_HEADER ? true : undefined });
  const count = COUNT.exec(text);
  if (!count) return /^\*(0|-?([1-9]\d{0,17})?)$/.test(text) ? { broken: false } : noHeader(text);
  if (count[1] > LIMITS.max_args) return { broken: true };
  const args = [];
  let rest = text.slice(count[0].length);
  while (args.length < count[1]) {
    const length = LENGTH.exec(rest);
    if (!length) return /^(\$((0|[1-9]\d{0,17})\r?)?)?$/.test(rest) ? { broken: false } : noHeader(rest);
    if (length[1] > LIMITS.max_bulk) return { broken: true };
    const end = length[0].length + Number(length[1]);
    if (rest.length < end + 2) return { broken: false };
    if (!rest.startsWith("\r\n", end)) return { broken: true };
    args.push(rest.slice(length[0].length, end));
    rest = rest.slice(end + 2);
  }
  return { args, length: text.length - rest.length };
}

function frame(random) {
  const values = random.several(0, random.pick([3, 3, 3, 110]), () => anyBytes(random, random.pick([4, 4, 4, 4, 90])));
  const args = ["RPUSH", "k", ...values];
  return `*${args.length}\r\n${args.map((arg) => `$${arg.length}\r\n${arg}\r\n`).join("")}`;
}

export function generate(random) {
  const text = random.several(1, 3, () => (random.chance(0.1) ? random.pick(["*0\r\n", "*-1\r\n"]) : frame(random)));
  return random.chance(0.8) ? mutate(text.join(""), random, RESP_PIECES) : text.join("");
}

export const open = startWitness;

export async function verify(text, random, witness) {
  const scanner = new RequestScanner();
  const found = [];
  const { frames, refused } = feed(text, random, ProtocolError, (bytes, start, end) => {
    // Anything else is an inline command.
    if (bytes[start] !== "*".charCodeAt(0)) throw new ProtocolError();
    const length = scanner.scan(bytes, start, end, LIMITS);
    const arg = (_, index) =>
      bytes.toString("latin1", start + scanner.bounds[2 * index], start + scanner.bounds[2 * index + 1]);
    if (length > 0) found.push({ args: Array.from({ length: scanner.argc }, arg), length });
    return length;
  });

  const expected = [];
  let last = { broken: false };
  for (let rest = text; rest !== ""; rest = rest.slice(last.length)) {
    last = readFrame(rest);
    if (!last.args) break;
    expected.push(last);
  }
  deepStrictEqual(found, expected);
  ok(refused === (last.args ? false : (last.broken ?? refused)), refused ? "refused a good frame" : "took a bad frame");
  for (const [index, accepted] of frames.entries()) await witness.confirm(accepted, found[index].args);
  return !refused;
}
