import type { Socket } from "node:net";
import { createServer, type Server, type TLSSocket } from "node:tls";
import type { Logger } from "pino";
import type { ListenTls } from "../config/model.js";

const HANDSHAKE_TIMEOUT = 10_000;

/** Takes accepted sockets through the TLS handshake, with Node's own checks of client certificates. */
export class TlsGate {
  private readonly server: Server;
  /** By peer address. Unix sockets have none, so they share an entry and any of its callbacks will do. */
  private readonly waiting = new Map<string, Set<(socket: TLSSocket) => void>>();

  constructor(tls: ListenTls, logger: Logger) {
    const verify = tls.ca !== undefined;
    this.server = createServer({
      ...tls,
      requestCert: verify,
      rejectUnauthorized: verify,
      handshakeTimeout: HANDSHAKE_TIMEOUT,
    });
    this.server.on("secureConnection", (socket) => {
      const peer = peerOf(socket);
      const [onSecure] = this.waiting.get(peer) ?? [];
      if (onSecure === undefined) socket.destroy();
      else this.forget(peer, onSecure)(socket);
    });
    this.server.on("tlsClientError", (error, socket) => {
      logger.debug(`a client's TLS handshake failed: ${error.message}`);
      socket.destroy();
    });
  }

  enter(socket: Socket, onSecure: (socket: TLSSocket) => void): void {
    const peer = peerOf(socket);
    this.waiting.set(peer, (this.waiting.get(peer) ?? new Set()).add(onSecure));
    socket.once("close", () => this.forget(peer, onSecure));
    this.server.emit("connection", socket);
  }

  private forget<T extends (socket: TLSSocket) => void>(peer: string, onSecure: T): T {
    const callbacks = this.waiting.get(peer);
    if (callbacks?.delete(onSecure) && callbacks.size === 0) this.waiting.delete(peer);
    return onSecure;
  }
}

function peerOf({ remoteAddress, remotePort }: Socket): string {
  return `${remoteAddress}:${remotePort}`;
}
