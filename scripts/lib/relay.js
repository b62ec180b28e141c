import { once } from "node:events";
import { connect, createServer } from "node:net";
import { freePort } from "./ports.js";

/**
 * A loopback TCP relay that stands for the network between the proxy and a server.
 *
 * @param {import("node:net").NetConnectOpts} target
 */
export async function startRelayTo(target) {
  const port = await freePort();
  const sockets = new Set();
  let silent = false;
  let replyBudget = Infinity;

  function join(from, to, pass) {
    sockets.add(from);
    from.setNoDelay(true);
    from.on("data", pass);
    if (silent) from.pause();
    from.on("end", () => to.end());
    from.on("error", () => to.destroy());
    from.on("close", () => sockets.delete(from));
  }

  const server = createServer({ allowHalfOpen: true }, (near) => {
    const far = connect({ ...target, allowHalfOpen: true });
    join(near, far, (chunk) => far.write(chunk));
    join(far, near, (chunk) => {
      if (chunk.length <= replyBudget) {
        replyBudget -= chunk.length;
        near.write(chunk);
        return;
      }
      near.end(chunk.subarray(0, replyBudget), () => near.destroy());
      far.destroy();
      replyBudget = Infinity;
    });
  });

  const relay = {
    port,
    address: `127.0.0.1:${port}`,
    /** Drops the open connections; new ones work. */
    cut() {
      for (const socket of sockets) socket.destroy();
    },
    /** Lets this many more reply bytes through, then drops the connection that exceeds them. Acts once. */
    cutAfter(replyBytes) {
      replyBudget = replyBytes;
    },
    /** Drops the open connections and refuses new ones. */
    refuse() {
      server.close();
      relay.cut();
    },
    /** Accepts connections but holds all bytes, as a partition does. `restore` delivers them unless `cut` is first. */
    silence() {
      silent = true;
      for (const socket of sockets) socket.pause();
    },
    async restore() {
      silent = false;
      replyBudget = Infinity;
      for (const socket of sockets) socket.resume();
      if (!server.listening) await once(server.listen(port, "127.0.0.1"), "listening");
    },
  };
  await relay.restore();
  return relay;
}
