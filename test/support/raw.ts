import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { type ConnectionOptions, connect as connectTls } from "node:tls";
import { socketAddress, type Target } from "./address.js";
import { cleanup } from "./cleanup.js";
import { type Arg, decode, encode, type Reply } from "./resp.js";

export { type Arg, encode, type Reply } from "./resp.js";

interface Frame {
  value: Reply;
  bytes: Buffer;
}

/** A client that does only what it is told. Frames, pushes among them, are handed out in the order they came. */
export class RawClient {
  /** Resolves when the connection has closed. */
  readonly closed: Promise<void>;
  /** Frames that have arrived and that nobody has asked for yet. */
  readonly unread: Frame[] = [];
  private readonly waiting: { resolve(frame: Frame): void; reject(error: Error): void }[] = [];
  private chunks: Buffer[] = [];
  private received = 0;
  private needs = 0;
  private failure?: Error;

  constructor(readonly socket: Socket) {
    let cause: Error | undefined;
    socket.setNoDelay(true);
    socket.on("data", (chunk) => this.receive(chunk));
    socket.on("error", (error) => {
      cause = error;
    });
    this.closed = new Promise((resolve) =>
      socket.on("close", () => {
        this.failure = new Error(`the connection closed before the reply${cause ? `: ${cause.message}` : ""}`);
        for (const waiter of this.waiting.splice(0)) waiter.reject(this.failure);
        resolve();
      }),
    );
  }

  write(bytes: string | Uint8Array): void {
    this.socket.write(bytes);
  }

  send(...args: Arg[]): void {
    this.write(encode(args));
  }

  async next(): Promise<Reply> {
    return (await this.nextFrame()).value;
  }

  async nextRaw(): Promise<Buffer> {
    return (await this.nextFrame()).bytes;
  }

  /** The decoded reply. An error reply is returned as `{ error }`, not thrown. */
  call(...args: Arg[]): Promise<Reply> {
    this.send(...args);
    return this.next();
  }

  /** The exact bytes of the reply. */
  callRaw(...args: Arg[]): Promise<Buffer> {
    this.send(...args);
    return this.nextRaw();
  }

  /** Sends all the commands in one write. */
  pipeline(commands: readonly (readonly Arg[])[]): Promise<Reply[]> {
    this.write(Buffer.concat(commands.map(encode)));
    return Promise.all(commands.map(() => this.next()));
  }

  /** Closes the sending half; replies can still be read. */
  end(): Promise<void> {
    this.socket.end();
    return this.closed;
  }

  destroy(): void {
    this.socket.destroy();
  }

  private nextFrame(): Promise<Frame> {
    const frame = this.unread.shift();
    if (frame) return Promise.resolve(frame);
    if (this.failure) return Promise.reject(this.failure);
    return new Promise((resolve, reject) => this.waiting.push({ resolve, reject }));
  }

  private receive(chunk: Buffer): void {
    this.chunks.push(chunk);
    this.received += chunk.length;
    if (this.received < this.needs) return;
    const bytes = Buffer.concat(this.chunks);
    const frames: Frame[] = [];
    let start = 0;
    try {
      let decoded = decode(bytes);
      for (; "value" in decoded; decoded = decode(bytes, start)) {
        frames.push({ value: decoded.value, bytes: bytes.subarray(start, decoded.end) });
        start = decoded.end;
      }
      this.needs = decoded.needs - start;
    } catch (error) {
      this.socket.destroy(error as Error);
    }
    this.chunks = [bytes.subarray(start)];
    this.received = bytes.length - start;
    const waiters = this.waiting.splice(0, frames.length);
    frames.forEach((frame, index) => {
      if (index < waiters.length) waiters[index].resolve(frame);
      else this.unread.push(frame);
    });
  }

  /** Leaves without failing the calls that a finished test never awaited. */
  abandon(): void {
    this.waiting.length = 0;
    this.destroy();
  }
}

export interface RawOptions {
  /** 3 opens with `HELLO 3`. */
  protocol?: number;
  username?: string;
  password?: string;
  tls?: ConnectionOptions;
}

export async function connectRaw(target: Target, options: RawOptions = {}): Promise<RawClient> {
  const { protocol, username, password, tls } = options;
  const address = socketAddress(target);
  const client = new RawClient(tls ? connectTls({ ...address, ...tls }) : connect(address));
  cleanup(() => client.abandon());
  await once(client.socket, tls ? "secureConnect" : "connect");
  const opening: Arg[][] = [];
  if (password !== undefined) opening.push(["AUTH", ...(username ? [username] : []), password]);
  if (protocol === 3) opening.push(["HELLO", 3]);
  for (const command of opening) {
    const reply = await client.call(...command);
    if (reply && typeof reply === "object" && "error" in reply) throw new Error(`${command[0]}: ${reply.error}`);
  }
  return client;
}
