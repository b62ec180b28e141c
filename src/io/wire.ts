import { connect, type NetConnectOpts, type Socket } from "node:net";
import { type ConnectionOptions, connect as connectTls } from "node:tls";
import { EMPTY } from "./slabs.js";

export interface Reader {
  /** `bytes[0, length)` is borrowed for the call. */
  read(bytes: Buffer, length: number): void;
}

/** One buffer serves every read, since a reader uses or copies the bytes before the next read. */
const readBuffer = Buffer.allocUnsafeSlow(256 * 1024);

function onread(reader: Reader) {
  return {
    buffer: readBuffer,
    callback(length: number): boolean {
      reader.read(readBuffer, length);
      return true;
    },
  };
}

/** The reads and writes of one socket. */
export class Wire {
  private constructor(readonly socket: Socket) {}

  static accept(socket: Socket, reader: Reader): Wire {
    socket.on("data", (chunk: Buffer) => reader.read(chunk, chunk.length));
    socket.resume();
    return new Wire(socket);
  }

  static connect(target: NetConnectOpts, tls: ConnectionOptions | undefined, reader: Reader): Wire {
    if (tls !== undefined) return Wire.accept(connectTls({ ...target, ...tls }), reader);
    return new Wire(connect({ ...target, onread: onread(reader) }));
  }

  /** True when the kernel took it all. Otherwise the bytes must stay untouched until `whenWritten` calls back. */
  write(bytes: Buffer, length: number): boolean {
    this.socket.write(bytes.subarray(0, length));
    return this.socket.writableLength === 0;
  }

  whenWritten(callback: () => void): void {
    this.socket.write(EMPTY, callback);
  }
}
