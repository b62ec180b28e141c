/** The inline parser against a reading by single characters, and what it accepts against a real server. */
import { deepStrictEqual } from "node:assert";
import { ProtocolError } from "../../../dist/resp/bytes.js";
import { scanInline, splitInline } from "../../../dist/resp/inline.js";
import { feed, toBuffer } from "../bytes.js";
import { startWitness } from "../witness.js";

const MAX_INLINE = 60_000;
const PIECES = [
  ..."\"\"''\\\\   \t\r\v\fabnrtx09fF\0\x85\xa0\xff",
  "\\x41",
  "\\x4",
  '\\"',
  "\\'",
  '" ',
  "' ",
  ' "',
  " '",
];
const ESCAPES = { n: "\n", r: "\r", t: "\t", b: "\b", a: "\x07" };
const isBlank = (char) => " \t\r\n\v\f".includes(char);

/** The text in the quotes that open at `start`, and where they end; undefined if they never close. */
function readQuoted(line, start) {
  const quote = line[start];
  let text = "";
  for (let at = start + 1; at < line.length; at++) {
    if (line[at] === quote) return { text, end: at + 1 };
    if (line[at] !== "\\" || (quote === "'" && line[at + 1] !== "'")) text += line[at];
    else if (quote === '"' && /^x[\da-fA-F]{2}/.test(line.slice(at + 1, at + 4))) {
      text += String.fromCharCode(Number.parseInt(line.slice(at + 2, at + 4), 16));
      at += 3;
    } else text += ESCAPES[line[++at]] ?? line[at];
  }
}

function readLine(line) {
  const args = [];
  for (let at = 0; at < line.length; at++) {
    if (isBlank(line[at])) continue;
    let word = "";
    while (!" \t\r\n\"'".includes(line[at])) word += line[at++];
    if (!isBlank(line[at])) {
      const quoted = readQuoted(line, at);
      if (!quoted || !isBlank(line[quoted.end])) return undefined;
      word += quoted.text;
      at = quoted.end;
    }
    args.push(word);
  }
  return args;
}

export function generate(random) {
  const piece = () => random.pick(PIECES).repeat(random.chance(0.0005) ? random.between(1000, 70_000) : 1);
  return `RPUSH k ${random.several(0, 14, piece).join("")}${random.pick(["\n", "\r\n"])}`;
}

export const open = startWitness;

export async function verify(line, random, witness) {
  let args;
  feed(line, random, ProtocolError, (bytes, start, end) => {
    const length = scanInline(bytes, start, end, MAX_INLINE);
    if (length > 0) args = splitInline(toBuffer(line.slice(0, length))).map((arg) => arg.toString("latin1"));
    return length;
  });
  deepStrictEqual(args, line.length > MAX_INLINE + 1 ? undefined : readLine(line));
  // Redis looks for the newline as in a C string, so it never gets past a zero byte. The proxy sends it a frame.
  if (args && !line.includes("\0")) await witness.confirm(line, args);
  return args !== undefined;
}
