import { tagOf } from "../history.js";

export function describe({ type, client, seq, start, end, outcome, error }) {
  return `${type} ${client}#${seq} (${start} to ${end ?? "never"}, ${error ?? outcome})`;
}

/** Whether one connection sent `first` before `second`. */
export const sentBefore = (first, second) => first.client === second.client && first.seq < second.seq;

/** Whether `second` must see what `first` did, given that other clients may see it `lag` late. */
export const precedes = (first, second, lag = 0) => sentBefore(first, second) || first.end + lag < second.start;

/** Whether a change of servers explains that `op`, on `key`, had left no trace by the time `seenAt`. */
export function isExcused({ excuses, homes }, key, op, seenAt = Infinity) {
  return excuses.some(
    ({ server, from, to, seenFrom }) =>
      (server === undefined || server === homes[tagOf(key)]) && op.end >= from && op.start <= to && seenAt >= seenFrom,
  );
}

export function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (groups.has(key)) groups.get(key).push(item);
    else groups.set(key, [item]);
  }
  return groups;
}

/** The `writes` or the `reads` of all ops, each with its `op`. */
export const partsOf = (ops, field) => ops.flatMap((op) => (op[field] ?? []).map((part) => ({ ...part, op })));

/** What is wrong with finding `token` under `key` at all. `write` is the one that made the token, if any did. */
export function* checkSighting(key, token, write, where, readOp) {
  if (write?.key !== key) yield ["wrong-reply", `${where} has ${token} in ${key}, where nobody wrote it`];
  else if (write.op.outcome === "refused") yield ["refused-applied", `${where} has ${token} of ${describe(write.op)}`];
  else if (readOp && sentBefore(readOp, write.op))
    yield ["reordered", `${where} has ${token} of the later ${describe(write.op)}`];
}
