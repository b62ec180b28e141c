import type { RoutedMove } from "../../topology/layout.js";
import { addressFinder, type Side } from "../../topology/reshard/journeys.js";
import type { Snapshot } from "../../topology/snapshot.js";

/** Where each key comes from and goes to. While a move is only announced, `moves` alone has a meaning. */
export interface Itinerary {
  from: Side;
  to: Side;
  oldHome(key: Buffer): string;
  newHome(key: Buffer): string;
  moves(key: Buffer): boolean;
  /** The key's hash tag under the old rule, or "". */
  tagOf(key: Buffer): string;
}

const itineraries = new WeakMap<Snapshot, Itinerary>();

export function itineraryOf(snapshot: Snapshot): Itinerary | undefined {
  if (!snapshot.move) return undefined;
  const known = itineraries.get(snapshot);
  if (known) return known;
  const from = (snapshot.move as RoutedMove).other;
  const to = { rule: snapshot.rule, members: snapshot.servers };
  const [oldHome, newHome] = [addressFinder(from), addressFinder(to)];
  const [open, close] = Buffer.from(from.rule.hash_tag);
  const tagOf = (key: Buffer) => {
    const start = open === undefined ? 0 : key.indexOf(open) + 1;
    const end = start === 0 ? -1 : key.indexOf(close, start);
    return end < 0 ? "" : key.toString("latin1", start, end);
  };
  const itinerary = { from, to, oldHome, newHome, tagOf, moves: (key: Buffer) => oldHome(key) !== newHome(key) };
  itineraries.set(snapshot, itinerary);
  return itinerary;
}
