import { EXTRA_SPECS } from "./extra.js";
import { REDIS_SPECS } from "./redis.generated.js";
import { type Shape, shapeOf } from "./shapes.js";
import type { CommandSpec } from "./spec.js";

/** The table's capacity, learnt commands included. */
export const MAX_COMMANDS = 4096;
const BUCKET_MASK = 4 * MAX_COMMANDS - 1;

export class CommandDef {
  readonly name: string;
  readonly arity: number;
  readonly shape: Shape;
  readonly writes: boolean;
  readonly readOnly: boolean;
  readonly blocking: boolean;
  readonly container: CommandDef | undefined;
  isContainer = false;
  /**
   * For the byte-forwarding path: the keys are the arguments `firstKey` to `lastKey` (from the end if negative)
   * by `keyStep`. `firstKey` is 0 for a command that needs more than forwarding.
   */
  readonly firstKey: number = 0;
  readonly lastKey: number = 0;
  readonly keyStep: number = 1;
  /** The last part of the name. */
  readonly word: Buffer;

  constructor(
    readonly spec: CommandSpec,
    readonly index: number,
  ) {
    this.name = spec.name;
    this.arity = spec.arity;
    this.shape = shapeOf(spec.name, spec.keys.length > 0 || spec.opaque === true);
    this.readOnly = spec.flags.includes("readonly");
    this.writes = spec.flags.includes("write") || (this.shape === "script" && !spec.name.endsWith("_ro"));
    this.blocking = spec.flags.includes("blocking") || spec.categories.includes("blocking");
    const [first, second] = spec.name.split("|");
    this.container = second === undefined ? undefined : byName.get(first);
    this.word = Buffer.from(second ?? first, "latin1");

    const [keys, ...more] = spec.keys;
    const forwards = this.shape === "keyed" || this.shape === "split";
    const isRange = keys?.last !== undefined && keys.keyword === undefined && !keys.limit && more.length === 0;
    if (forwards && isRange && !this.blocking && !spec.opaque && !NAMES_A_DATABASE.has(spec.name)) {
      const last = keys.last ?? 0;
      this.firstKey = keys.index;
      this.lastKey = last < 0 ? last : keys.index + last;
      this.keyStep = keys.step;
    }
  }

  /** As people write it: `CLIENT LIST`. */
  get title(): string {
    return this.name.replace("|", " ").toUpperCase();
  }

  accepts(argc: number): boolean {
    return this.arity >= 0 ? argc === this.arity : argc >= -this.arity;
  }
}

const NAMES_A_DATABASE = new Set(["move"]);

const LOWER = Uint8Array.from({ length: 256 }, (_, byte) => (byte >= 0x41 && byte <= 0x5a ? byte + 0x20 : byte));

/** By index. One table serves every pool: a server that lacks a command says so itself. */
export const commands: CommandDef[] = [];
const byName = new Map<string, CommandDef>();
/** Open addressing; a bucket holds an index plus one. */
const buckets = new Uint16Array(BUCKET_MASK + 1);

function bucketOf(bytes: Buffer, start: number, end: number): number {
  let hash = 0;
  for (let at = start; at < end; at++) hash = (Math.imul(hash, 31) + (bytes[at] | 0x20)) | 0;
  return hash & BUCKET_MASK;
}

/** The command, or the subcommand of `container`, named by `bytes[start, end)` in any case. Allocates nothing. */
export function findCommand(bytes: Buffer, start: number, end: number, container?: CommandDef): CommandDef | undefined {
  const length = end - start;
  for (let bucket = bucketOf(bytes, start, end); buckets[bucket] !== 0; bucket = (bucket + 1) & BUCKET_MASK) {
    const def = commands[buckets[bucket] - 1];
    const word = def.word;
    if (word.length !== length || def.container !== container) continue;
    let same = 0;
    while (same < length && word[same] === LOWER[bytes[start + same]]) same++;
    if (same === length) return def;
  }
  return undefined;
}

/** Adds what the table lacks. A container comes before its subcommands. */
export function addCommands(specs: CommandSpec[]): void {
  for (const spec of specs) {
    if (byName.has(spec.name) || commands.length === MAX_COMMANDS) continue;
    const def = new CommandDef(spec, commands.length);
    if (def.container !== undefined) def.container.isContainer = true;
    byName.set(def.name, def);
    let bucket = bucketOf(def.word, 0, def.word.length);
    while (buckets[bucket] !== 0) bucket = (bucket + 1) & BUCKET_MASK;
    buckets[bucket] = commands.push(def);
  }
}

export function commandNamed(name: string): CommandDef | undefined {
  return byName.get(name);
}

addCommands(REDIS_SPECS);
addCommands(EXTRA_SPECS);

/** Stands for a name that the table lacks. No name finds it. */
export const UNKNOWN = new CommandDef(
  { name: "unknown", arity: -1, flags: [], categories: [], keys: [] },
  commands.length,
);
commands.push(UNKNOWN);
