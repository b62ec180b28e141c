import { once } from "node:events";
import { connect } from "node:net";

const SILENCE_LIMIT = 30_000;
const CONNECTS_AT_ONCE = 200;

/**
 * A client that knows the bytes of each reply in advance. Comparing them is cheaper than parsing, so the load
 * generator keeps up, and a wrong reply fails the run.
 */
class Connection {
  #waiting = [];
  #matched = 0;
  #failure;

  constructor(port) {
    this.socket = connect({ host: "127.0.0.1", port, noDelay: true, timeout: SILENCE_LIMIT });
    this.socket.on("data", (chunk) => this.#receive(chunk));
    this.socket.on("error", (error) => this.#fail(error));
    this.socket.on("close", () => this.#fail(new Error("the connection closed")));
    this.socket.on("timeout", () => this.#waiting.length > 0 && this.#fail(new Error("no reply came")));
  }

  /** Resolves to the milliseconds until the last byte of `reply`. */
  exchange({ request, reply }) {
    if (this.#failure) return Promise.reject(this.#failure);
    return new Promise((resolve, reject) => {
      this.#waiting.push({ reply, resolve, reject, sent: performance.now() });
      this.socket.write(request);
    });
  }

  #receive(chunk) {
    const now = performance.now();
    for (let start = 0; start < chunk.length; ) {
      const next = this.#waiting[0];
      const length = next ? Math.min(chunk.length - start, next.reply.length - this.#matched) : 0;
      if (!next || chunk.compare(next.reply, this.#matched, this.#matched + length, start, start + length) !== 0) {
        return this.#fail(new Error(`wrong reply: ${JSON.stringify(chunk.toString("latin1", start, start + 200))}`));
      }
      start += length;
      this.#matched += length;
      if (this.#matched === next.reply.length) {
        this.#matched = 0;
        this.#waiting.shift().resolve(now - next.sent);
      }
    }
  }

  #fail(error) {
    this.#failure ??= error;
    this.socket.destroy();
    for (const { reject } of this.#waiting.splice(0)) reject(error);
  }
}

/** Opens `count` connections for as long as `use` runs. */
export async function withConnections(port, count, use) {
  const connections = [];
  try {
    while (connections.length < count) {
      const length = Math.min(CONNECTS_AT_ONCE, count - connections.length);
      const group = Array.from({ length }, () => new Connection(port));
      connections.push(...group);
      await Promise.all(group.map(({ socket }) => once(socket, "connect")));
    }
    return await use(connections);
  } finally {
    for (const { socket } of connections) socket.destroy();
  }
}
