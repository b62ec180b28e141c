import { elements, text } from "../../resp/decode.js";
import { array, bulk, error } from "../../resp/encode.js";
import { type Request, succeeded } from "../request.js";
import type { Sharding } from "./context.js";

/** A cursor is the server's own times this, plus the server's index. That stays below 2^53 and needs no state. */
const SERVER_SPAN = 4096n;
const DEFAULT_COUNT = 10;

export async function scan({ fleet, courier }: Sharding, request: Request): Promise<Buffer> {
  if (!/^\d{1,20}$/.test(request.word(1))) return error("ERR invalid cursor");
  const given = BigInt(request.word(1));
  const shards = fleet.distinct().filter((shard) => shard.index >= given % SERVER_SPAN);
  shards.sort((a, b) => a.index - b.index);
  let cursor = shards[0]?.index === Number(given % SERVER_SPAN) ? given / SERVER_SPAN : 0n;
  let keys: Buffer[] = [];
  for (const shard of shards) {
    // Going on to the next server lets a small keyspace come in one reply, as it does from one Redis.
    if (keys.length < countOf(request)) {
      const [next, found] = elements(succeeded(await courier.send(shard, request.rewrite([[1, String(cursor)]]))));
      keys = keys.concat(elements(found));
      cursor = BigInt(text(next));
      if (cursor === 0n) continue;
    }
    return array([bulk(String(cursor * SERVER_SPAN + BigInt(shard.index))), array(keys)]);
  }
  return array([bulk(0), array(keys)]);
}

function countOf(request: Request): number {
  let count = DEFAULT_COUNT;
  for (let at = 2; at < request.argc; at += 2) if (request.word(at) === "count") count = request.integer(at + 1) ?? 1;
  return Math.max(1, count);
}
