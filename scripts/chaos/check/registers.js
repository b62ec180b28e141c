/** Keys with copies and one writer. While a copy is out of reach a read may be old; otherwise the newest write wins. */
import { checkSighting, describe, groupBy, partsOf, precedes } from "./facts.js";

/** How long the proxy may take to reach a server again. */
const RECONNECT = 400;

export function* checkRegisters({ ops, faults }) {
  const writes = partsOf(ops, "writes");
  const byToken = new Map(writes.map((write) => [write.token, write]));
  const byKey = groupBy(writes, ({ key }) => key);
  const harmful = faults.filter(({ name }) => name !== "reload");
  const isCalm = (op) => op.final || !harmful.some(({ start, end }) => op.end >= start && op.start <= end + RECONNECT);

  for (const { key, tokens, op } of partsOf(ops, "reads")) {
    for (const token of tokens) yield* checkSighting(key, token, byToken.get(token), describe(op), op);
    const history = byKey.get(key) ?? [];
    const newest = history.findLast((write) => write.op.outcome === "done" && precedes(write.op, op));
    if (!newest || !isCalm(op)) continue;
    const possible = history.slice(history.indexOf(newest)).filter((write) => write.op.outcome !== "refused");
    if (possible.some(({ token, deletes }) => (deletes ? tokens.length === 0 : token === tokens[0]))) continue;
    const rule = tokens.length === 0 ? "lost-write" : "stale-comeback";
    yield [rule, `${describe(op)} of ${key} gave ${tokens[0] ?? "nothing"} after ${describe(newest.op)}`];
  }
}
