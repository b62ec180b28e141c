import { databaseIndexes, destinationIndex } from "../../../commands/keys.js";
import { isServerLost } from "../../../errors/backend.js";
import { backupBehind, backupFull } from "../../../errors/fleet.js";
import { isErrorOf } from "../../../resp/decode.js";
import type { Request } from "../../request.js";
import type { Route } from "../../route.js";
import { blocks } from "../../sharding/blocking.js";
import type { Scripts } from "../../sharding/scripts.js";
import { inParts, keysBy } from "../parts.js";
import { patienceOf } from "../patience.js";
import type { Written } from "./journal.js";
import { type Look, type Sides, StandIn } from "./stand-in.js";

/** Keys written in one outage of one server. It bounds the pause in which they are moved back. */
const MAX_KEYS = 100_000;

export const HELD_TOPIC = "backup.held";

/** `backup_pool`. It takes several steps for a request, so it is wrapped in `inKeyOrder`. */
export class BackupRoute implements Route {
  private readonly standIns = new Map<string, StandIn>();
  private readonly stopFollowing: () => void;

  constructor(
    private readonly settings: { pool: string; retries: number; oneDatabase: boolean },
    private readonly sides: Sides,
    private readonly backupScripts: Scripts,
  ) {
    const { fleet, figures } = sides.services;
    const follow = () => {
      for (const { name } of fleet.serving) this.standIn(name);
      for (const standIn of this.standIns.values()) {
        if (standIn.shard === undefined && standIn.state === "own" && this.standIns.delete(standIn.name))
          standIn.close();
      }
    };
    follow();
    this.stopFollowing = fleet.onChange(follow);
    figures.gauges.set("backup_held_keys", () => [...this.standIns.values()].reduce((sum, { size }) => sum + size, 0));
  }

  async run(request: Request): Promise<Buffer> {
    const { fleet, figures } = this.sides.services;
    for (const part of request.batch ?? [request]) this.backupScripts.learn(part)?.catch(() => {});
    const deadline = performance.now() + patienceOf(fleet);
    const isRead = request.def.readOnly && mayDivert(request);
    let retries = isRead ? this.settings.retries : 0;
    let refused: Buffer | undefined;
    for (;;) {
      const concerned = this.concerned(request);
      const out = concerned.filter((standIn) => isOut(standIn, refused !== undefined));
      if (request.def.shape === "split" && out.length > 0 && concerned.length > 1) {
        const groups = keysBy(request, (key) => fleet.ownerOf(key));
        return inParts(request, groups, (_, part) => this.run(part));
      }
      const diverts = out.length > 0 && out.length === concerned.length && this.takes(request);
      const awaited = concerned.find(({ state }) => state !== "own" && !(diverts && state === "diverted"));
      if (awaited !== undefined) {
        const left = deadline - performance.now();
        if (left <= 0 || (awaited.shard?.unreachable && awaited.state === "diverted")) {
          return backupBehind({ server: `'${awaited.name}'`, pool: this.settings.pool });
        }
        await awaited.changed(left);
        continue;
      }
      if (refused !== undefined && !diverts) return refused;
      const reply = await (diverts ? this.divert(request, out) : this.sides.primary.run(request));
      if (!isServerLost(reply)) return reply;
      if (!diverts && isErrorOf(reply, "UNAVAILABLE ")) refused = reply;
      else if (retries-- > 0) figures.counter("backup_retries").value++;
      else return reply;
    }
  }

  look({ server, drain }: Look): Promise<boolean> {
    return this.standIn(server).look(drain);
  }

  /** The servers that have keys in the backup now, by the journals. */
  async held(): Promise<string[]> {
    const standIns = [...this.standIns.values()];
    await Promise.all(standIns.map((standIn) => standIn.look(false)));
    return standIns.filter(({ state }) => state !== "own").map(({ name }) => name);
  }

  close(): void {
    this.stopFollowing();
    for (const standIn of this.standIns.values()) standIn.close();
  }

  private standIn(name: string): StandIn {
    const standIn = this.standIns.get(name) ?? new StandIn(name, this.sides);
    this.standIns.set(name, standIn);
    return standIn;
  }

  private takes(request: Request): boolean {
    // A move that began after this write would carry the server's old value to a new owner.
    if (request.writes && this.sides.services.fleet.snapshot.move?.phase === "announced") return false;
    const parts = [request, ...(request.batch ?? [])];
    return mayDivert(request) && !(this.settings.oneDatabase && parts.some(({ db }) => db !== 0));
  }

  /** The servers whose keys the request may touch. */
  private concerned(request: Request): StandIn[] {
    const { fleet } = this.sides.services;
    const parts = (request.batch ?? [request]).filter(({ def }) => def.shape !== "pubsub");
    const owners = parts.flatMap(({ def, keys }) =>
      def.shape === "everywhere" && (def.writes || def.readOnly)
        ? fleet.serving
        : keys.flatMap((key) => fleet.ownerOf(key) ?? []),
    );
    return Array.from(new Set(owners), ({ name }) => this.standIn(name));
  }

  private divert(request: Request, out: StandIn[]): Promise<Buffer> {
    const { backup, services } = this.sides;
    const full = request.writes ? out.find(({ size }) => size >= MAX_KEYS) : undefined;
    if (full)
      return Promise.resolve(backupFull({ server: `'${full.name}'`, pool: this.settings.pool, limit: MAX_KEYS }));
    services.figures.counter(request.writes ? "backup_writes" : "backup_reads").value++;
    const written = (request.batch ?? [request]).flatMap(writtenBy);
    const noted = out.flatMap((standIn) => {
      const own = written.filter(({ key }) => services.fleet.ownerOf(key)?.name === standIn.name);
      return own.length > 0 ? [standIn.note(own)] : [];
    });
    const reply = Promise.all(noted).then(() => backup.run(request));
    for (const standIn of out) standIn.track(reply);
    return reply;
  }
}

/** A server whose address is not known yet is first waited for, as at start-up under Sentinel. */
function isOut({ state, shard }: StandIn, waited: boolean): boolean {
  return state === "diverted" || (shard?.unreachable === true && (waited || shard.address !== ""));
}

/** What waits, watches, publishes or names a second database cannot be followed from one pool to the other. */
function mayDivert(request: Request): boolean {
  if (request.def.name === "watch" || request.watches?.length || blocks(request) || request.caller.tracking)
    return false;
  return (request.batch ?? [request]).every(
    (part) =>
      !["everywhere", "pubsub", "admin"].includes(part.def.shape) && databaseIndexes(part.def, part).length === 0,
  );
}

/** The sources of a command that stores its result are only read. */
function writtenBy(request: Request): Written[] {
  if (!request.writes) return [];
  const destination = request.def.shape === "staged" ? destinationIndex(request.def, request) : undefined;
  const keys = request.def.shape !== "staged" ? request.keys : destination ? [request.arg(destination)] : [];
  return keys.map((key) => ({ db: request.db, key }));
}
