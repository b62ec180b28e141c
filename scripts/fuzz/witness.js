import { deepStrictEqual } from "node:assert";
import { connect } from "node:net";
import Parser from "redis-parser";
import { startRedisServer } from "../lib/redis-server.js";
import { toBuffer } from "./bytes.js";

const END = "the end of this case";

/** A real server that says how it reads a request. `RPUSH k ...` makes it show the arguments. */
export async function startWitness() {
  const server = await startRedisServer();
  const socket = connect(server.port, server.host).setNoDelay();
  let replies = [];
  let done;
  function take(reply) {
    if (String(reply) === END) done();
    else replies.push(reply);
  }
  const parser = new Parser({ returnBuffers: true, returnReply: take, returnError: take });
  socket.on("data", (chunk) => parser.execute(chunk));
  socket.on("error", () => {}).on("close", () => done?.());

  return {
    /** Throws unless the server reads `request` as one command with these arguments. */
    async confirm(request, args) {
      replies = [];
      await new Promise((resolve) => {
        done = resolve;
        socket.write(toBuffer(`${request}LRANGE k 0 -1\r\nDEL k\r\nECHO "${END}"\r\n`));
      });
      if (socket.destroyed || replies.length !== (args.length > 0 ? 3 : 2)) {
        throw new Error(`Redis does not read it as one command: ${replies.join(" | ")}`);
      }
      if (args[0] !== "RPUSH" || args[1] !== "k") return;
      const stored = replies[1].map((element) => element.toString("latin1"));
      deepStrictEqual(args.slice(2), stored);
    },
    close() {
      socket.destroy();
      return server.kill();
    },
  };
}
