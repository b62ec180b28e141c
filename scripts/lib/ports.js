import { randomInt } from "node:crypto";
import { createSocket } from "node:dgram";
import { connect, createServer } from "node:net";

// Both a port and its Cluster bus port lie below the range that the kernel gives to outgoing connections.
const FIRST_PORT = 12_000;
const BUS_OFFSET = 10_000;
const ATTEMPTS = 200;

/** Whether a TCP listener could use this loopback port now. */
export function isFree(port) {
  return new Promise((resolve) => {
    const server = createServer().once("error", () => resolve(false));
    server.listen(port, "127.0.0.1", () => server.close(() => resolve(true)));
  });
}

/** Whether something accepts connections on this loopback port. */
export function isListening(port) {
  return new Promise((resolve) => {
    const socket = connect(port, "127.0.0.1", () => {
      socket.destroy();
      resolve(true);
    });
    socket.once("error", () => resolve(false));
  });
}

// A bound UDP socket is the lock: taking it is atomic, and the kernel releases it when the process ends.
function claim(port) {
  return new Promise((resolve) => {
    const lock = createSocket("udp4").unref();
    lock.once("error", () => lock.close(() => resolve(false)));
    lock.bind({ port, address: "127.0.0.1", exclusive: true }, () => resolve(true));
  });
}

/** A free loopback port, with its Cluster bus port free too, that no other caller gets while this process lives. */
export async function freePort() {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const port = FIRST_PORT + randomInt(BUS_OFFSET);
    if ((await claim(port + BUS_OFFSET)) && (await isFree(port)) && (await isFree(port + BUS_OFFSET))) return port;
  }
  throw new Error(`found no free loopback port from ${FIRST_PORT} up in ${ATTEMPTS} attempts`);
}
