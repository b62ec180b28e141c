/** Between a plugin's values and the wire. A plugin may be plain JavaScript, so what it gives is checked. */
import type { DecodedReply, ReplyValue } from "../../plugins/types.js";
import { INTEGER, type Protocol } from "../../resp/bytes.js";
import { elements, isAggregate, isError, isNil, number, payload, text } from "../../resp/decode.js";
import { type Arg, array, bulk, error, integer, nil } from "../../resp/encode.js";

export function bytesOf(value: unknown, what: string): Buffer {
  if (typeof value === "string" || value instanceof Uint8Array) return Buffer.from(value);
  throw new Error(`${what} must be a string or bytes`);
}

/** The options of SET for a life in milliseconds. */
export function expiryOf(ttl: unknown): Arg[] {
  if (ttl === undefined) return [];
  if (typeof ttl === "number" && ttl > 0 && Number.isSafeInteger(Math.ceil(ttl))) return ["PX", Math.ceil(ttl)];
  throw new Error("ttl must be a positive number of milliseconds");
}

export function decodeReply(reply: Buffer): DecodedReply {
  if (isNil(reply)) return null;
  if (isAggregate(reply)) return elements(reply).map(decodeReply);
  if (isError(reply)) return new Error(text(reply));
  return reply[0] === INTEGER ? number(reply) : Buffer.from(payload(reply));
}

export function encodeReply(value: ReplyValue, protocol: Protocol): Buffer {
  if (value === null) return nil(protocol);
  if (Array.isArray(value)) return array(value.map((item) => encodeReply(item, protocol)));
  if (value instanceof Error) return error(/^[A-Z]{2,} /.test(value.message) ? value.message : `ERR ${value.message}`);
  if (typeof value === "number") return Number.isSafeInteger(value) ? integer(value) : bulk(value);
  return bulk(bytesOf(value, "a reply that is not a number, null, an Error or an array"));
}
