import type { Chain, Route } from "../routes/route.js";
import type { ChainContext } from "./chain.js";

/** Redirects and replica reads, for requests whose keys share a unit. */
export function withFleetOwner(_context: ChainContext, owner: Route): Route {
  return owner;
}

/** Backup pool, mirror and routes by prefix. */
export function withOtherPools(_context: ChainContext, inner: Chain): Chain {
  return inner;
}
