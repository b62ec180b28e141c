/**
 * `cross_shard: best_effort`: commands that write to two servers. The destination is always written before the
 * source is changed, so a crash between the two leaves a duplicate and never a gap. SMOVE and RENAME write it once
 * more at the end, since another proxy's move in the opposite direction may have removed it as its own source.
 */
import { sourceKeptChanging } from "../../errors/commands.js";
import { NO_SUCH_KEY, SYNTAX, wrongArity } from "../../errors/redis.js";
import { isErrorOf, isNil, number, payload } from "../../resp/decode.js";
import { type Arg, integer, nil, OK } from "../../resp/encode.js";
import { type Request, succeeded } from "../request.js";
import { blocks } from "./blocking.js";
import { groupKeys, type Sharding } from "./context.js";
import { withoutBlocking } from "./pop.js";
import { scratchKey } from "./scratch.js";
import { failureOf, partOf } from "./split.js";
import { checkSize, dump } from "./staging.js";

const MAX_TRIES = 16;
const DELETE_IF_SAME = "if redis.call('DUMP', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end return 0";

type Call = (...args: Arg[]) => Promise<Buffer>;

export function transfer(sharding: Sharding, request: Request): Promise<Buffer> {
  const call: Call = async (...args) => succeeded(await withoutBlocking(sharding, request.derive(...args)));
  switch (request.def.name) {
    case "msetnx":
      return setIfAllAbsent(sharding, request);
    case "smove":
      return oneAtATime(request, () => moveMember(request, call));
    case "rename":
    case "renamenx":
      return oneAtATime(request, () => rename(sharding, request, call));
    default:
      return moveElement(sharding, request, call);
  }
}

const moving = new Map<string, Promise<unknown>>();

/**
 * Moves of this worker that share a key take turns. Two from one source would both copy the same element, and two
 * in opposite directions would leave the value in both keys.
 */
function oneAtATime<T>(request: Request, steps: () => Promise<T>): Promise<T> {
  const names = [request.text(1), request.text(2)];
  const result = Promise.allSettled(names.map((name) => moving.get(name))).then(steps);
  const forget = () => {
    for (const name of names) if (moving.get(name) === result) moving.delete(name);
  };
  for (const name of names) moving.set(name, result);
  result.then(forget, forget);
  return result;
}

async function setIfAllAbsent(sharding: Sharding, request: Request): Promise<Buffer> {
  if (request.argc % 2 === 0) return wrongArity("msetnx");
  const groups = [...groupKeys(sharding.fleet, request).values()];
  const checks = groups.map((indexes) => request.with(["EXISTS", ...indexes.map((index) => request.arg(index))]));
  const found = await Promise.all(checks.map((check) => withoutBlocking(sharding, check)));
  if (found.some((count) => number(succeeded(count)) > 0)) return integer(0);
  const replies = await Promise.all(groups.map((indexes) => sharding.owner.run(partOf(request, indexes))));
  return failureOf(request, replies) ?? integer(replies.every((reply) => number(reply) === 1) ? 1 : 0);
}

async function moveMember(request: Request, call: Call): Promise<Buffer> {
  const [source, destination, member] = request.args(1);
  if (number(await call("SCARD", source)) === 0) return integer(0);
  // For its WRONGTYPE, which Redis gives whether or not the member is there.
  await call("SCARD", destination);
  if (number(await call("SISMEMBER", source, member)) === 0) return integer(0);
  await call("SADD", destination, member);
  await call("SREM", source, member);
  await call("SADD", destination, member);
  return integer(1);
}

async function rename(sharding: Sharding, request: Request, call: Call): Promise<Buffer> {
  const [source, destination] = request.args(1);
  const onlyIfAbsent = request.def.name === "renamenx";
  const done = onlyIfAbsent ? integer(1) : OK;
  await checkSize(sharding, request, [source]);
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const found = await dump(sharding, request, source);
    if (found === undefined) return tries === 0 ? NO_SUCH_KEY : done;
    const replace = onlyIfAbsent && tries === 0 ? [] : ["REPLACE"];
    const restored = await sharding.owner.run(
      request.derive("RESTORE", destination, found.ttl, found.value, ...replace),
    );
    if (isErrorOf(restored, "BUSYKEY")) return integer(0);
    succeeded(restored);
    if (number(await call("EVAL", DELETE_IF_SAME, 1, source, found.value)) === 0) continue;
    // Refused, as a rule, since the key is there.
    await sharding.owner.run(request.derive("RESTORE", destination, found.ttl, found.value));
    return done;
  }
  return sourceKeptChanging({ command: request.def.title });
}

async function moveElement(sharding: Sharding, request: Request, call: Call): Promise<Buffer> {
  const [source, destination] = request.args(1);
  const [from, to] = request.def.name.endsWith("lmove") ? [request.word(3), request.word(4)] : ["right", "left"];
  if (![from, to].every((side) => side === "left" || side === "right")) return SYNTAX;
  if (request.def.blocking) {
    // On a key that does not exist, the server only checks the time.
    const absent = scratchKey(sharding.fleet, source);
    const check = request.rewrite([1, 2].map((index) => [index, absent]));
    succeeded(await withoutBlocking(sharding, check));
  }
  const attempt = async () => {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const found = await call("LINDEX", source, from === "left" ? 0 : -1);
      if (isNil(found)) return undefined;
      const element = payload(found);
      await call(to === "left" ? "LPUSH" : "RPUSH", destination, element);
      if (number(await call("LREM", source, from === "left" ? 1 : -1, element)) === 1) return found;
      // Another client took it meanwhile, so the copy is taken back.
      await call("LREM", destination, to === "left" ? 1 : -1, element);
    }
    return sourceKeptChanging({ command: request.def.title });
  };
  if (!blocks(request)) return (await oneAtATime(request, attempt)) ?? nil(request.protocol);
  return sharding.watcher.until(request, false, () => oneAtATime(request, attempt));
}
