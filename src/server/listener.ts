import { once } from "node:events";
import { chmod, lstat, rm } from "node:fs/promises";
import { connect, createServer, type Server, type Socket } from "node:net";
import type { Logger } from "pino";
import { formatAddress, netAddress } from "../config/address.js";
import type { Address, Listen, PoolConfig } from "../config/model.js";

export type ListeningPool = PoolConfig & { listen: Listen };

const REMEDIES: Record<string, string> = {
  EADDRINUSE: "the address is in use; stop what listens there or choose another",
  EACCES: "permission denied, or the socket's folder is missing; choose a port above 1023 or a folder you can write to",
  EADDRNOTAVAIL: "this machine has no such address; choose one of its own, or 0.0.0.0",
};

function hasReusePort(): boolean {
  const [major, minor] = process.versions.node.split(".").map(Number);
  return process.platform !== "darwin" && (major > 23 || (major === 23 && minor >= 1) || (major === 22 && minor >= 12));
}

/** A socket file that a killed process left behind. Anything else at the path is someone's, and stays. */
async function removeStaleSocket(path: string): Promise<void> {
  if (!(await lstat(path).catch(() => undefined))?.isSocket()) return;
  const visitor = connect(path);
  const error: NodeJS.ErrnoException | undefined = await once(visitor, "connect").then(
    () => undefined,
    (refusal) => refusal,
  );
  visitor.destroy();
  if (error?.code === "ECONNREFUSED") await rm(path, { force: true });
}

/** One pool's port. Clients that come before `serve` wait for it, up to the pool's `backlog`. */
export class Listener {
  private readonly server: Server = createServer({ pauseOnConnect: true, allowHalfOpen: true });
  private readonly early: Socket[] = [];
  private take?: (socket: Socket) => void;

  private constructor(backlog: number) {
    this.server.on("connection", (socket) => {
      // Until a worker has the socket, nobody else listens for a reset.
      socket.on("error", () => {});
      if (this.take) this.take(socket);
      else if (this.early.length < backlog) this.early.push(socket);
      else socket.destroy();
    });
  }

  static async bind({ name, listen, backlog, reuseport }: ListeningPool, logger: Logger): Promise<Listener> {
    const listener = new Listener(backlog);
    const { server } = listener;
    const target = netAddress(listen.address);
    const reusePort = reuseport && "port" in target;
    if (reusePort && !hasReusePort()) logger.warn(`pool ${name}: reuseport is ignored; it needs Node 22.12 on Linux`);
    try {
      if ("path" in target) await removeStaleSocket(target.path);
      const options = { ...target, backlog, exclusive: true, reusePort: reusePort && hasReusePort() };
      server.listen(options);
      await once(server, "listening");
      await listener.setMode(listen);
    } catch (error) {
      listener.close();
      const { code = "", message } = error as NodeJS.ErrnoException;
      throw new Error(`pool ${name} cannot listen on ${listen.address}: ${REMEDIES[code] ?? message}`);
    }
    server.on("error", (error) => logger.error(`cannot accept a client on ${listen.address}: ${error.message}`));
    return listener;
  }

  /** With the real port when the config says 0. */
  get address(): Address {
    const bound = this.server.address();
    return typeof bound === "object" && bound ? formatAddress(bound.address, bound.port) : (bound ?? "");
  }

  async setMode({ address, mode }: Listen): Promise<void> {
    if (mode !== undefined) await chmod(address, mode);
  }

  serve(take: (socket: Socket) => void): void {
    this.take = take;
    for (const socket of this.early.splice(0)) take(socket);
  }

  /** Clients that a worker already has stay connected. */
  close(): void {
    this.server.close();
    for (const socket of this.early.splice(0)) socket.destroy();
  }
}
