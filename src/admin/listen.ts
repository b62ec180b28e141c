import { once } from "node:events";
import { chmodSync, lstatSync, rmSync } from "node:fs";
import { type AddressInfo, connect, type Server, type Socket } from "node:net";
import type { Logger } from "pino";
import { netAddress } from "../config/address.js";
import type { Listen } from "../config/model.js";

const MAX_CONNECTIONS = 256;
const CLOSE_GRACE_MILLIS = 1000;

export interface Listening {
  address: { host: string; port: number } | { path: string };
  close(): Promise<void>;
}

async function removeStaleSocket(path: string): Promise<void> {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return;
  const probe = connect(path);
  try {
    await once(probe, "connect");
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ECONNREFUSED") rmSync(path);
  }
  probe.destroy();
}

/** Binds a side listener. `what` names it in errors. */
export async function listen(
  server: Server,
  { address, mode }: Listen,
  what: string,
  logger: Logger,
): Promise<Listening> {
  const target = netAddress(address);
  const sockets = new Set<Socket>();
  server.maxConnections = MAX_CONNECTIONS;
  server.on("connection", (socket) => sockets.add(socket.on("close", () => sockets.delete(socket))));
  try {
    if ("path" in target) await removeStaleSocket(address);
    await once(server.listen(target), "listening");
    if (mode !== undefined) chmodSync(address, mode);
  } catch (error) {
    server.close();
    const { code, message } = error as NodeJS.ErrnoException;
    const cause = code === "EADDRINUSE" ? "it is in use. Stop what holds it, or choose another address" : message;
    throw new Error(`cannot listen on ${address} for ${what}: ${cause}`, { cause: error });
  }
  server.on("error", (error) => logger.error({ err: error }, `${what} could not accept a connection`));
  const bound = server.address() as AddressInfo | string;
  return {
    address: typeof bound === "string" ? { path: bound } : { host: bound.address, port: bound.port },
    // Requests under way are not awaited: one of them may be the reload that is moving this listener.
    async close() {
      server.close();
      setTimeout(() => {
        for (const socket of sockets) socket.destroy();
      }, CLOSE_GRACE_MILLIS).unref();
    },
  };
}
