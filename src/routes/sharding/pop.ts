import { elements, isAggregate, isNil } from "../../resp/decode.js";
import type { Arg } from "../../resp/encode.js";
import type { Request } from "../request.js";
import { runsOf, type Sharding } from "./context.js";

/** Runs a one-unit command inside a transaction, where Redis answers at once in place of blocking. */
export async function withoutBlocking({ owner }: Sharding, request: Request): Promise<Buffer> {
  const reply = await owner.run(request.transaction([request]));
  return isAggregate(reply) ? elements(reply)[0] : reply;
}

/** BLPOP and its kin over several servers: the keys are tried in order, and only one element is ever taken. */
export function popAcross(sharding: Sharding, request: Request): Promise<Buffer> {
  return sharding.watcher.until(request, true, async () => {
    for (const keys of runsOf(request.keys, (key) => sharding.fleet.unitOf(key))) {
      const reply = await withoutBlocking(sharding, withKeys(request, keys));
      if (!isNil(reply)) return reply;
    }
    return undefined;
  });
}

function withKeys(request: Request, keys: Buffer[]): Request {
  const [first] = request.keyIndexes;
  const before: Arg[] = request.args().slice(0, first);
  if (request.def.spec.keys[0].countAt !== undefined) before[first - 1] = keys.length;
  return request.with([...before, ...keys, ...request.args(first + request.keys.length)]);
}
