/** Errors that the proxy gives in Redis's place. Clients match on their text, so it is Redis's own. */
import { isErrorOf, text } from "../resp/decode.js";
import { error } from "../resp/encode.js";

const SHOWN_BYTES = 128;

/** As C prints it: up to a NUL byte. */
function shown(arg: Buffer, limit = SHOWN_BYTES): string {
  return arg.toString("latin1", 0, limit).split("\0")[0];
}

export function unknownCommand([name, ...rest]: Buffer[]): Buffer {
  let list = "";
  for (let i = 0; i < rest.length && list.length < SHOWN_BYTES; i++) {
    list += `'${shown(rest[i], SHOWN_BYTES - list.length)}' `;
  }
  return error(`ERR unknown command '${shown(name)}', with args beginning with: ${list}`, "latin1");
}

export function unknownSubcommand([name, sub]: Buffer[]): Buffer {
  return error(`ERR unknown subcommand '${shown(sub)}'. Try ${shown(name).toUpperCase()} HELP.`, "latin1");
}

export function wrongArity(name: string): Buffer {
  return error(`ERR wrong number of arguments for '${name}' command`);
}

export function commandNotPermitted(name: string): Buffer {
  return error(`NOPERM this user has no permissions to run the '${name}' command`);
}

export function argumentNotPermitted(what: "keys" | "channels"): Buffer {
  return error(`NOPERM this user has no permissions to access one of the ${what} used as arguments`);
}

const ABORTED_BECAUSE = "EXECABORT Transaction discarded because of: ";

export function abortedBecause(cause: string): Buffer {
  return error(ABORTED_BECAUSE + cause, "latin1");
}

/** For a transaction that the proxy made and its client knows nothing of: the server's own error. */
export function withoutAbort(reply: Buffer): Buffer {
  return isErrorOf(reply, ABORTED_BECAUSE)
    ? error(text(reply, "latin1").slice(ABORTED_BECAUSE.length), "latin1")
    : reply;
}

export const SYNTAX = error("ERR syntax error");
export const NOT_AN_INTEGER = error("ERR value is not an integer or out of range");
export const NO_SUCH_KEY = error("ERR no such key");
export const NOT_IN_TRANSACTION = error("ERR Command not allowed inside a transaction");
export const UNBLOCKED = error("UNBLOCKED client unblocked via CLIENT UNBLOCK");
export const NO_CLUSTER = error("ERR This instance has cluster support disabled");
export const NO_AUTH = error("NOAUTH Authentication required.");
export const WRONG_PASSWORD = error("WRONGPASS invalid username-password pair or user is disabled.");
export const EXEC_ABORTED = error("EXECABORT Transaction discarded because of previous errors.");
