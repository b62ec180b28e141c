import { isUtf8 } from "node:buffer";
import type { KeyHead } from "./worker-stats.js";

/** Controls, and the invisible characters that reorder or hide their neighbours. */
const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

function hexEscapes(bytes: Buffer): string {
  return bytes.toString("hex").replace(/../g, "\\x$&");
}

/** Text that cannot steer a terminal or disguise itself: such characters become `\xNN`. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => hexEscapes(Buffer.from(character)));
}

/** As `printable`, with `\xNN` also for each byte that is not UTF-8. */
export function printableBytes(bytes: Buffer): string {
  let text = "";
  for (let at = 0; at < bytes.length; ) {
    const length = [1, 2, 3, 4].find((count) => isUtf8(bytes.subarray(at, at + count)));
    const part = bytes.subarray(at, at + (length ?? 1));
    text += length ? printable(part.toString()) : hexEscapes(part);
    at += part.length;
  }
  return text;
}

export function printableKey({ head, truncated }: KeyHead): string {
  return printableBytes(Buffer.from(head, "latin1")) + (truncated ? "…" : "");
}
