import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "./connect.js";
import { awake, makeToken, now } from "./history.js";

/** Errors which promise that the command did not run: the proxy's own, then Redis's. */
const REFUSED = /^(UNAVAILABLE|NOSCRIPT|LOADING|READONLY|MASTERDOWN|CLUSTERDOWN|TRYAGAIN|EXECABORT|UNBLOCKED) /;

const show = (reply) => String(JSON.stringify(reply)).slice(0, 200);

function noteError(op, error) {
  op.error = error.message;
  if (error.name !== "ReplyError") op.dropped = true;
  else if (REFUSED.test(error.message)) op.outcome = "refused";
  else if (!error.message.startsWith("INDOUBT ")) op.misfit = error.message;
}

/** One connection that records what it sends and what comes back. */
export class Client {
  seq = 0;
  tokens = 0;
  steps = 0;
  own = [];
  pending = new Set();

  /** `round` gives `prefix`, `ops` and `clients`, the count of connections so far. */
  static async open(round, port, protocol, random) {
    const client = Object.assign(new Client(), { id: ++round.clients, prefix: round.prefix, ops: round.ops, random });
    client.redis = await connect(port, { protocol, onError: (error) => client.noteStray(error) });
    return client;
  }

  get open() {
    return this.redis.status === "ready";
  }

  token() {
    return makeToken(this.id, this.tokens++);
  }

  send(type, { commands, accept, ...intent }) {
    const op = { type, client: this.id, seq: this.seq++, start: now(), outcome: "unknown", ...intent };
    this.ops.push(op);
    const sentAt = awake();
    const replies = commands.map((command) => this.redis.call(...command));
    const last = replies.pop();
    for (const reply of replies) reply.catch(() => {});
    const answered = last
      .then(
        (reply) => {
          op.outcome = "done";
          if (!accept(reply, op)) Object.assign(op, { outcome: "unknown", misfit: show(reply) });
        },
        (error) => this.abandoned || noteError(op, error),
      )
      .then(() => {
        if (!this.abandoned) Object.assign(op, { end: now(), waited: awake() - sentAt });
        this.pending.delete(answered);
        return op;
      });
    this.pending.add(answered);
    return answered;
  }

  /** Sends a few steps in one write. */
  burst({ window, makers }) {
    this.redis.stream.cork();
    for (let left = this.random.between(1, 8); left > 0 && this.pending.size < window; left--) {
      const make = this.random.pick(makers);
      this.steps++;
      this.send(make.name, make(this));
    }
    this.redis.stream.uncork();
  }

  /** Gives the replies that are due `patience` milliseconds; an op that has none by then keeps no `end`. */
  async close(patience) {
    for (const deadline = awake() + patience; this.pending.size > 0 && awake() < deadline; ) await sleep(10);
    this.abandoned = true;
    this.redis.disconnect();
  }

  noteStray(error) {
    if (error.syscall) return;
    const at = now();
    const misfit = error.message;
    this.ops.push({ type: "stray", client: this.id, seq: this.seq++, start: at, end: at, outcome: "unknown", misfit });
  }
}

/** Plays a role until the round stops, and connects again when its connection is lost. */
export async function play(round, role, port, protocol, random) {
  while (!round.stopped) {
    const client = await Client.open(round, port, protocol, random).catch(() => sleep(50));
    while (client?.open && !round.stopped) {
      client.burst(role);
      await sleep(round.pause);
    }
    await client?.close(round.patience);
  }
}
