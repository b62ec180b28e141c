import { startRelayTo } from "../../scripts/lib/relay.js";
import { socketAddress, type Target } from "./address.js";
import { cleanup } from "./cleanup.js";

/** A relay in front of `target`, with `refuse`, `silence`, `cut`, `cutAfter` and `restore`. */
export async function startRelay(target: Target) {
  const relay = await startRelayTo(socketAddress(target));
  cleanup(relay.refuse);
  return relay;
}
