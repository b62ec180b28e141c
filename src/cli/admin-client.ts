import { once } from "node:events";
import { type IncomingMessage, request } from "node:http";
import { text } from "node:stream/consumers";
import { findToken, tokenFiles } from "../admin/token.js";
import { netAddress } from "../config/address.js";
import type { Address, Config } from "../config/model.js";

/** A change has no limit: it ends when the proxy has done it. */
export const READ_TIMEOUT = 15_000;
const WILDCARDS: Record<string, string> = { "0.0.0.0": "127.0.0.1", "::": "::1" };

/** Nothing listens where the config says. */
export class NotRunning extends Error {}

/** Where to connect to a listener of the proxy on this machine. */
export function dialAddress(address: Address): { host: string; port: number } | { path: string } {
  const target = netAddress(address);
  if ("path" in target) return target;
  if (target.port === 0) throw new NotRunning(`${address} does not say which port the proxy took: set a fixed one`);
  return { host: WILDCARDS[target.host] ?? target.host, port: target.port };
}

export function connectionError(address: Address, error: NodeJS.ErrnoException): Error {
  if (error.code === "ECONNREFUSED" || error.code === "ENOENT") {
    return new NotRunning(`no proxy answers at ${address}: start it, or name its config with -c`);
  }
  return new Error(`the proxy at ${address} did not answer: ${error.message}`);
}

/** Calls the JSON API of the proxy that runs `config`. Rejects with the proxy's own words when it refuses. */
export async function adminRequest<T = unknown>(
  config: Config,
  method: "GET" | "POST",
  path: string,
  body?: unknown,
): Promise<T> {
  if (config.admin === undefined) {
    throw new Error('this needs the admin listener: add "admin: { listen: 127.0.0.1:7380 }" to the config and reload');
  }
  const { address } = config.admin.listen;
  const target = dialAddress(address);
  const token = findToken(config);
  const call = request({
    ...("path" in target ? { socketPath: target.path } : target),
    method,
    path,
    agent: false,
    signal: method === "GET" ? AbortSignal.timeout(READ_TIMEOUT) : undefined,
    headers: token === undefined ? {} : { authorization: `Bearer ${Buffer.from(token).toString("latin1")}` },
  });
  // With a string body, Node would write the headers as UTF-8 too, and so encode the token twice.
  call.end(body === undefined ? undefined : Buffer.from(JSON.stringify(body)));

  let response: IncomingMessage;
  let answer: T & { error?: string };
  try {
    [response] = await once(call, "response");
    answer = JSON.parse(await text(response));
  } catch (error) {
    if (error instanceof SyntaxError) throw new Error(`${address} is not a Keyloom admin listener: check admin.listen`);
    throw connectionError(address, error as Error);
  }
  if (response.statusCode === 200) return answer;
  if (response.statusCode === 401 && token === undefined) {
    const [file] = tokenFiles(config, address);
    throw new Error(
      `this needs the admin token, and ${file} cannot be read: run as the proxy's user, or set admin.token`,
    );
  }
  if (response.statusCode === 401) {
    throw new Error(`the proxy at ${address} has another admin token: use its config, or send it SIGHUP to reload`);
  }
  throw new Error(answer?.error ?? `${address} answered with status ${response.statusCode}`);
}
