/**
 * Each fault strikes, lasts and heals before it returns. It gets the `world`, a `random` stream of its own, and `note`,
 * its entry in the history.
 */
import { setTimeout as sleep } from "node:timers/promises";
import { call, SETTLE_TIMEOUT, until } from "./connect.js";
import { replicated } from "./fleets/server.js";
import { entryOf } from "./fleets/standalone.js";
import { now } from "./history.js";
import { TAGS } from "./workload.js";

/** Ways to make a server unreachable. Each returns the cure. */
const OUTAGES = {
  async kill(server) {
    await server.kill();
    return server.restart;
  },
  freeze(server) {
    server.freeze();
    return server.thaw;
  },
  refuse({ relay }) {
    relay.refuse();
    return relay.restore;
  },
  /** What was sent meanwhile arrives late, even if the proxy has given up on it. */
  partition({ relay }) {
    relay.silence();
    return relay.restore;
  },
  blackHole({ relay }) {
    relay.silence();
    return () => {
      relay.cut();
      return relay.restore();
    };
  },
};

async function during(how, server, note, wait) {
  note.name += ` ${how} ${server.name}`;
  const cure = await OUTAGES[how](server);
  await wait();
  await cure();
}

const anyOutage = (random) => random.pick(Object.keys(OUTAGES));

export function outage({ fleet, random, note }) {
  const length = random.between(30, 500);
  return during(anyOutage(random), random.pick(fleet.servers), note, () => sleep(length));
}

export async function cut({ fleet, random, note }) {
  const server = random.pick(fleet.members ?? fleet.servers);
  note.name += ` ${server.name}`;
  if (!server.relay) await server.call("CLIENT", "KILL", "TYPE", "normal");
  else server.relay.cut();
}

export async function cutMidReply({ fleet, random, note }) {
  const { name, relay } = random.pick(fleet.members ?? fleet.servers);
  note.name += ` ${name}`;
  for (let left = 3; left > 0; left--) {
    relay.cutAfter(random.between(1, 400));
    await sleep(50);
  }
  await relay.restore();
}

/** An outage that lasts until the proxy has acted on it. Now and then a second server fails meanwhile. */
export async function failover(world) {
  const { fleet, random, note, logs } = world;
  const server = random.pick(fleet.members);
  const others = { ...fleet, servers: fleet.servers.filter((other) => other !== server) };
  const acted = new RegExp(`^server ${server.name} .*is (replaced|removed|ejected)`);
  const isOut = () => logs.some(({ at, text }) => at > note.start && acted.test(text));
  await during(anyOutage(random), server, note, async () => {
    // It may be out already, or be kept because too many others are.
    const deadline = now() + world.takeoverTime;
    await until(() => isOut() || now() > deadline, "a failover");
    world.takeoverTime = 2 * fleet.settings.remove_timeout;
    await (random.chance(0.4) ? outage({ ...world, fleet: others }) : sleep(150));
  });
  note.confirmed = isOut();
  await sleep(150);
}

/** The changes make the proxy replace its links under load. */
export async function reload({ fleet, proxies, random, note, logs }) {
  const proxy = random.pick(proxies);
  Object.assign(fleet.settings, { server_connections: random.between(1, 3), tcpkeepalive: random.chance(0.5) });
  proxy.save();
  proxy.signal("SIGHUP");
  await until(() => logs.some(({ at, text }) => at > note.start && /reloaded/.test(text)), "the reload");
  note.confirmed = true;
}

export async function killWorker({ proxies, random, note }) {
  const { workers } = random.pick(proxies);
  const count = workers.size;
  const [id, pid] = random.pick([...workers]);
  note.dropsClients = true;
  process.kill(pid, "SIGKILL");
  await until(() => !workers.has(id) && workers.size === count, "a new worker");
  note.confirmed = true;
}

export async function killProxy({ proxies, random, note }) {
  const proxy = random.pick(proxies);
  note.dropsClients = true;
  await proxy.kill();
  await proxy.start();
  note.confirmed = true;
}

/** Adds, drains or reweights a server, and runs `keyloom reshard` until it succeeds. */
async function move({ fleet, proxies, pool, random, note, logs }, interrupt) {
  const idle = fleet.servers.filter((server) => !fleet.members.includes(server));
  const chosen = random.pick(fleet.members);
  fleet.members = idle.length > 0 ? [...fleet.members, idle[0]] : fleet.members.filter((server) => server !== chosen);
  fleet.settings.servers = fleet.members.map((server) => entryOf(server, random.between(1, 2)));
  if (random.chance(0.3)) fleet.settings.distribution = random.pick(["rendezvous", "ketama"]);
  note.name += ` to ${fleet.members.map(({ name }) => name).join("")}`;
  for (const proxy of proxies) proxy.save();
  const run = () => proxies[0].command("reshard", pool, "--yes", "--rate", 300);
  if (interrupt) {
    const first = run();
    await until(() => logs.some(({ at, text }) => at > note.start && text.startsWith("moving ")), "the move to begin");
    await sleep(random.between(0, 300));
    await Promise.all([first.kill(), interrupt()]);
  }
  await until(async () => {
    const attempt = run();
    const timer = setTimeout(attempt.kill, SETTLE_TIMEOUT);
    const { code } = await attempt.exit.finally(() => clearTimeout(timer));
    if (code !== 0) throw new Error(attempt.output());
    return true;
  }, "keyloom reshard to succeed");
  note.confirmed = true;
}

export const reshard = (world) => move(world);
export const reshardAndKillProxy = (world) => move(world, () => killProxy(world));

/** Has `act` depose a primary. Replication is asynchronous, so with `lossy` the writes made meanwhile may be lost. */
async function depose({ fleet, random, note, excuses }, act, lossy) {
  const pair = random.pick(fleet.pairs);
  const primary = await until(pair.primary, "a primary with a replica");
  const replica = pair.servers.find((server) => server !== primary);
  const from = now();
  await replicated(primary, replica);
  const promoted = () => until(async () => (await call(replica.port, "ROLE"))[0] === "master", "a promotion");
  await act({ pair, primary, replica, promoted });
  await until(pair.primary, "the old primary to follow the new one");
  if (lossy || pair.losesOnPromotion) excuses.push({ server: pair.name, from, to: now(), seenFrom: from });
  note.confirmed = true;
}

export function switchPrimary(world) {
  return depose(world, ({ pair, replica, promoted }) => pair.promote(replica).then(promoted), false);
}

export function losePrimary(world) {
  const how = world.random.pick(["kill", "freeze"]);
  return depose(world, ({ primary, promoted }) => during(how, primary, world.note, promoted), true);
}

/** The Cluster's own bus is not affected, so no replica is promoted. */
export function cutOff({ fleet, random, note }) {
  const length = random.between(30, 500);
  return during(random.pick(["refuse", "partition", "blackHole"]), random.pick(fleet.servers), note, () =>
    sleep(length),
  );
}

export async function moveSlots({ fleet, random, note }) {
  for (let left = 3; left > 0; left--) {
    await fleet.moveSlot(random.pick(TAGS), random.between(0, 1));
    await until(fleet.settled, "the Cluster to agree");
  }
  note.confirmed = true;
}
