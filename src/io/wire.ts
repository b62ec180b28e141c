import { writeSync } from "node:fs";
import { connect, type NetConnectOpts, Socket, type SocketConstructorOpts } from "node:net";
import { type ConnectionOptions, connect as connectTls, TLSSocket } from "node:tls";
import { EMPTY, newSlab } from "./slabs.js";

export interface Reader {
  /** `bytes[0, length)` is borrowed for the call. */
  read(bytes: Buffer, length: number): void;
}

/** Not a public part of Node, so every use has a fallback for when it is missing. */
interface WithHandle {
  _handle?: { fd?: number; useUserBuffer?: unknown } | null;
}

/** One buffer serves every read, since a reader uses or copies the bytes before the next read. */
const readBuffer = newSlab(256 * 1024);

function onread(reader: Reader) {
  return {
    buffer: readBuffer,
    callback(length: number): boolean {
      reader.read(readBuffer, length);
      return true;
    },
  };
}

/** Node offers `onread` only to sockets that it connects, so an accepted socket's handle gets a new Socket. */
function adopt(socket: Socket, reader: Reader): Socket | undefined {
  const handle = (socket as WithHandle)._handle;
  const isFresh = !(socket instanceof TLSSocket) && socket.readableLength === 0 && !socket.readableEnded;
  if (!isFresh || typeof handle?.useUserBuffer !== "function") return undefined;
  const adopted = new Socket({ handle, onread: onread(reader), allowHalfOpen: true } as SocketConstructorOpts);
  (socket as WithHandle)._handle = null;
  socket.destroy();
  return adopted;
}

/** The reads and writes of one socket. */
export class Wire {
  private readonly plain: boolean;
  /** Asking a handle for its descriptor is a native call. The answer holds for as long as the socket has that handle. */
  private handle: WithHandle["_handle"];
  private fd = -1;

  private constructor(readonly socket: Socket) {
    this.plain = !(socket instanceof TLSSocket);
  }

  /** The given socket may be used up; `socket` stands for the connection from here on. */
  static accept(socket: Socket, reader: Reader): Wire {
    const reading = adopt(socket, reader) ?? socket.on("data", (chunk: Buffer) => reader.read(chunk, chunk.length));
    return new Wire(reading.resume());
  }

  static connect(target: NetConnectOpts, tls: ConnectionOptions | undefined, reader: Reader): Wire {
    if (tls !== undefined) return Wire.accept(connectTls({ ...target, ...tls }), reader);
    return new Wire(connect({ ...target, onread: onread(reader) }));
  }

  /**
   * True when the kernel took it all. Otherwise the bytes must stay untouched, and nothing else be written, until
   * `whenWritten` calls back.
   */
  write(bytes: Buffer, length: number): boolean {
    const written = this.plain ? this.writeNow(bytes, length) : 0;
    if (written === length) return true;
    this.socket.write(bytes.subarray(written, length));
    return this.socket.writableLength === 0;
  }

  whenWritten(callback: () => void): void {
    this.socket.write(EMPTY, callback);
  }

  /** Writes to the descriptor, past the stream's bookkeeping. What is left, or fails, is the stream's to handle. */
  private writeNow(bytes: Buffer, length: number): number {
    const { socket } = this;
    if (socket.connecting) return 0;
    const handle = (socket as WithHandle)._handle;
    if (handle !== this.handle) {
      this.handle = handle;
      this.fd = handle?.fd ?? -1;
    }
    if (this.fd < 0) return 0;
    try {
      return writeSync(this.fd, bytes, 0, length);
    } catch {
      return 0;
    }
  }
}
