import type { Protocol } from "./bytes.js";

/** A string is sent as UTF-8. */
export type Arg = Buffer | string | number;

const CRLF = Buffer.from("\r\n");
const NULL_BULK = Buffer.from("$-1\r\n");
const NULL_ARRAY = Buffer.from("*-1\r\n");
const NULL_3 = Buffer.from("_\r\n");

export const OK = simple("OK");

export function toBuffer(arg: Arg): Buffer {
  return typeof arg === "object" ? arg : Buffer.from(String(arg));
}

export function simple(text: string): Buffer {
  return Buffer.from(`+${text}\r\n`);
}

/** `text` starts with the code, such as ERR. A line break in it cannot start another reply. */
export function error(text: string, encoding: "utf8" | "latin1" = "utf8"): Buffer {
  return Buffer.from(`-${text.replace(/[\r\n]/g, " ")}\r\n`, encoding);
}

export function integer(value: number): Buffer {
  return Buffer.from(`:${value}\r\n`);
}

export function bulk(value: Arg): Buffer {
  const bytes = toBuffer(value);
  return Buffer.concat([Buffer.from(`$${bytes.length}\r\n`), bytes, CRLF]);
}

export function nil(protocol: Protocol): Buffer {
  return protocol === 3 ? NULL_3 : NULL_BULK;
}

export function nilArray(protocol: Protocol): Buffer {
  return protocol === 3 ? NULL_3 : NULL_ARRAY;
}

/** Text for people, such as INFO's. */
export function verbatim(protocol: Protocol, text: string): Buffer {
  return protocol === 2 ? bulk(text) : Buffer.from(`=${Buffer.byteLength(text) + 4}\r\ntxt:${text}\r\n`);
}

function aggregate(type: string, count: number, items: Buffer[]): Buffer {
  return Buffer.concat([Buffer.from(`${type}${count}\r\n`), ...items]);
}

/** Of replies that are encoded already, as for `map`, `set` and `push`. */
export function array(items: Buffer[]): Buffer {
  return aggregate("*", items.length, items);
}

/** `items` are keys and values in turn. */
export function map(protocol: Protocol, items: Buffer[]): Buffer {
  return protocol === 3 ? aggregate("%", items.length / 2, items) : array(items);
}

export function set(protocol: Protocol, items: Buffer[]): Buffer {
  return aggregate(protocol === 3 ? "~" : "*", items.length, items);
}

export function push(protocol: Protocol, items: Buffer[]): Buffer {
  return aggregate(protocol === 3 ? ">" : "*", items.length, items);
}

/** Frames a command. `bounds`, when given, receives the start and end of each argument. */
export function command(args: readonly Arg[], bounds?: number[]): Buffer {
  const parts = args.map(toBuffer);
  const head = `*${parts.length}\r\n`;
  let size = head.length;
  for (const part of parts) size += String(part.length).length + part.length + 5;
  const frame = Buffer.allocUnsafe(size);
  let at = frame.write(head, "latin1");
  for (const part of parts) {
    at += frame.write(`$${part.length}\r\n`, at, "latin1");
    bounds?.push(at, at + part.length);
    frame.set(part, at);
    at += part.length;
    frame[at++] = CRLF[0];
    frame[at++] = CRLF[1];
  }
  return frame;
}
