import type { Chain } from "../routes/route.js";
import type { ChainContext } from "./chain.js";

/** Copies, near cache and levels. */
export function withCaches(_context: ChainContext, inner: Chain): Chain {
  return inner;
}

/** Namespaces and plugins, which see a command as its client sent it. */
export function withOuterRoutes(_context: ChainContext, inner: Chain): Chain {
  return inner;
}
