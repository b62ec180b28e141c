// Written apart from src/resp, so that a mistake there cannot hide itself in the tests.

export type Arg = string | number | bigint | Uint8Array;

/** Errors are `{ error }`, pushes `{ push }`, maps plain objects, sets arrays and bulk strings UTF-8 text. */
export type Reply = string | number | bigint | boolean | null | Reply[] | { [key: string]: Reply };

/** A whole frame and where it ends, or the least number of bytes that it needs. */
export type Decoded = { value: Reply; end: number } | { needs: number };

export function encode(args: readonly Arg[]): Buffer {
  const parts: Uint8Array[] = [Buffer.from(`*${args.length}\r\n`)];
  for (const arg of args) {
    const bytes = arg instanceof Uint8Array ? arg : Buffer.from(String(arg));
    parts.push(Buffer.from(`$${bytes.length}\r\n`), bytes, Buffer.from("\r\n"));
  }
  return Buffer.concat(parts);
}

export function decode(bytes: Buffer, start = 0): Decoded {
  const lineEnd = bytes.indexOf("\r\n", start);
  if (lineEnd < 0) return { needs: bytes.length + 1 };
  const type = String.fromCharCode(bytes[start]);
  const line = bytes.toString("utf8", start + 1, lineEnd);
  const body = lineEnd + 2;
  if (!"$=!*~>%|".includes(type)) return { value: decodeLine(type, line), end: body };
  if (line === "-1") return { value: null, end: body };
  if (!/^\d+$/.test(line)) throw new Error(`bad length in the reply ${JSON.stringify(type + line)}`);
  return ("$=!".includes(type) ? decodeBulk : decodeAggregate)(type, Number(line), bytes, body);
}

function decodeLine(type: string, line: string): Reply {
  switch (type) {
    case "+":
      return line;
    case "-":
      return { error: line };
    case ":":
    case "(":
      return Number.isSafeInteger(Number(line)) ? Number(line) : BigInt(line);
    case ",":
      return Number(line.replace("inf", "Infinity"));
    case "#":
      return line === "t";
    case "_":
      return null;
    default:
      throw new Error(`not a RESP reply: ${JSON.stringify(type + line.slice(0, 80))}`);
  }
}

function decodeBulk(type: string, length: number, bytes: Buffer, start: number): Decoded {
  const end = start + length + 2;
  if (end > bytes.length) return { needs: end };
  if (bytes.toString("latin1", end - 2, end) !== "\r\n") throw new Error("a bulk reply does not end in CRLF");
  const text = bytes.toString("utf8", start + (type === "=" ? "txt:".length : 0), end - 2);
  return { value: type === "!" ? { error: text } : text, end };
}

function decodeAggregate(type: string, count: number, bytes: Buffer, start: number): Decoded {
  const items: Reply[] = [];
  let end = start;
  while (items.length < ("%|".includes(type) ? count * 2 : count)) {
    const item = decode(bytes, end);
    if ("needs" in item) return item;
    items.push(item.value);
    end = item.end;
  }
  if (type === "|") return decode(bytes, end);
  if (type !== "%") return { value: type === ">" ? { push: items } : items, end };
  const pairs = Array.from({ length: count }, (_, index) => [String(items[index * 2]), items[index * 2 + 1]]);
  return { value: Object.fromEntries(pairs), end };
}
