import type { CommandDef } from "../../commands/table.js";
import { isError } from "../../resp/decode.js";
import type { Request } from "../../routes/request.js";
import type { Client } from "../client.js";
import { CLIENT_HANDLERS } from "./clients.js";
import { CONNECTION_HANDLERS } from "./connection.js";
import type { Handler, Outcome } from "./handler.js";
import { info } from "./info.js";
import { monitor } from "./monitor.js";
import { PROXY_HANDLERS } from "./proxy.js";
import { SUBSCRIBE_HANDLERS } from "./subscribe.js";
import { route, TRACKING_HANDLERS } from "./tracking.js";
import { transactionHandlers } from "./transaction.js";

const handlers = new Map<string, Handler>(
  Object.entries({
    ...CONNECTION_HANDLERS,
    ...CLIENT_HANDLERS,
    ...PROXY_HANDLERS,
    ...SUBSCRIBE_HANDLERS,
    ...TRACKING_HANDLERS,
    ...transactionHandlers(execute),
    info,
    monitor,
  }),
);

export function isLocal(def: CommandDef): boolean {
  return handlers.has(def.name);
}

/** Runs a command that has been admitted. */
export function execute(client: Client, request: Request): Outcome {
  const handler = handlers.get(request.def.name);
  if (handler === undefined) return route(client, request);
  const outcome = handler(client, request);
  // The servers' meters count EXEC and WATCH.
  if (request.def.name !== "exec" && request.def.name !== "watch") {
    client.pool.monitor?.local(request.def.name, Buffer.isBuffer(outcome) && isError(outcome));
  }
  return outcome;
}
