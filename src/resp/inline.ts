import { INCOMPLETE, LF, ProtocolError } from "./bytes.js";

const ESCAPES: Record<string, string> = { n: "\n", r: "\r", t: "\t", b: "\b", a: "\x07" };
const BLANKS = /[ \t\r\n\v\f]*/y;
const WORD = /([^ \t\r\n"']*)(?:"((?:[^"\\]|\\.)*)"|'((?:\\'|\\(?!')|[^'\\])*)')?/sy;

/** The length of the line at `start` with its newline, or INCOMPLETE. */
export function scanInline(bytes: Buffer, start: number, end: number, maxLength: number): number {
  const newline = bytes.subarray(start, Math.min(end, start + maxLength + 1)).indexOf(LF);
  if (newline >= 0) return newline + 1;
  if (end - start <= maxLength) return INCOMPLETE;
  throw new ProtocolError(`too big inline request: over limits.max_inline (${maxLength})`);
}

/** Splits a typed line into arguments by the quoting rules of redis-cli. */
export function splitInline(line: Buffer): Buffer[] {
  const text = line.toString("latin1");
  const args: Buffer[] = [];
  for (let at = skipBlanks(text, 0); at < text.length; ) {
    WORD.lastIndex = at;
    const [, bare, double, single] = WORD.exec(text) as RegExpExecArray;
    at = skipBlanks(text, WORD.lastIndex);
    if (at === WORD.lastIndex && at < text.length) throw new ProtocolError("unbalanced quotes in request");
    const quoted = double?.replace(/\\(x[0-9a-fA-F]{2}|.)/gs, unescapeByte) ?? single?.replaceAll("\\'", "'") ?? "";
    args.push(Buffer.from(bare + quoted, "latin1"));
  }
  return args;
}

function skipBlanks(text: string, at: number): number {
  BLANKS.lastIndex = at;
  BLANKS.test(text);
  return BLANKS.lastIndex;
}

function unescapeByte(_: string, code: string): string {
  return code.length === 3 ? String.fromCharCode(Number.parseInt(code.slice(1), 16)) : (ESCAPES[code] ?? code);
}
