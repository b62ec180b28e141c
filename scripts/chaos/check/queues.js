/** Lists under RPUSH and BLPOP: each element is popped once or is still there, unless a pop's answer was lost. */
import { checkSighting, describe, groupBy, isExcused, sentBefore } from "./facts.js";

export function* checkQueues(history, promise) {
  const pushes = history.ops.filter(({ push }) => push).map((op) => ({ ...op.push, op }));
  const byToken = new Map(pushes.map((push) => [push.token, push]));
  const popped = history.ops.filter(({ pop }) => pop?.token).map((op) => ({ ...op.pop, op }));
  const left = history.stored
    .filter(({ key }) => key.endsWith(":queue"))
    .flatMap(({ server, key, tokens }) => tokens.map((token) => ({ server, key, token })));
  const sightings = groupBy([...popped, ...left], ({ token }) => token);
  const where = ({ op, server }) => (op ? describe(op) : `server ${server}`);

  for (const [token, all] of sightings) {
    yield* checkSighting(all[0].key, token, byToken.get(token), where(all[0]));
    // A promoted replica may lack a pop.
    const lasting = all.filter(({ key, op }) => !(promise.replicas && op && isExcused(history, key, op)));
    if (lasting.length > 1) yield ["applied-twice", `${token} went to ${lasting.map(where).join(" and ")}`];
  }

  const doubtful = history.ops.filter(({ pop, outcome }) => pop && outcome === "unknown");
  const mayVanish = ({ key, op }) => (promise.flushes || promise.replicas) && isExcused(history, key, op);
  const gone = pushes.filter((push) => push.op.outcome === "done" && !sightings.has(push.token) && !mayVanish(push));
  for (const [key, lost] of groupBy(gone, (push) => push.key)) {
    const allowed = doubtful.filter(({ pop }) => pop.keys.includes(key)).length;
    if (lost.length <= allowed) continue;
    yield [
      "lost-write",
      `${key} lost ${lost.length} elements to ${allowed} doubtful pops, first ${describe(lost[0].op)}`,
    ];
  }

  if (history.excuses.length > 0) return;
  const known = popped.filter(({ token }) => byToken.has(token));
  for (const run of groupBy(known, ({ key, op, token }) =>
    [key, op.client, byToken.get(token).op.client].join(),
  ).values()) {
    const sources = run.map(({ token }) => byToken.get(token).op);
    const early = sources.find((op, index) => index > 0 && sentBefore(op, sources[index - 1]));
    if (early) yield ["reordered", `${describe(early)} was popped from ${run[0].key} after a later push`];
  }
}
