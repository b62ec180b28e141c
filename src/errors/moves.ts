import { proxyError } from "./catalog.js";

export const moveUnconfirmed = proxyError(
  "A reshard was announced, and the proxy could not learn in time whether it began; `shared_state` is probably down.",
  ({ pool }: { pool: string }) =>
    `UNAVAILABLE pool ${pool} is waiting for its reshard to be confirmed; check shared_state. The command was not sent`,
);

export const fetchFailed = proxyError(
  "During a reshard, a key could not be brought from its old server within `timeout`. Safe to retry.",
  ({ cause }: { cause: string }) => `UNAVAILABLE ${cause}. The command was not sent`,
);

export const notWhileMoving = proxyError(
  "SWAPDB during a reshard, when a key on its way would arrive in the wrong database.",
  ({ command }: { command: string }) => `ERR ${command} cannot run while keys are moving; retry after the reshard`,
);
