import { isServerLost } from "../../errors/backend.js";
import type { Fleet } from "../../topology/fleet.js";
import type { Request } from "../request.js";
import type { Route } from "../route.js";
import { blocks } from "./blocking.js";
import type { Courier } from "./courier.js";
import { scratchKey } from "./scratch.js";

/**
 * `dead_reads: miss`. A live server runs the read on a key that does not exist, so the miss has the right form
 * for every command.
 */
export class DeadReadsRoute implements Route {
  constructor(
    private readonly fleet: Fleet,
    private readonly courier: Courier,
    private readonly next: Route,
  ) {}

  async run(request: Request): Promise<Buffer> {
    const { def, keys } = request;
    if (!def.readOnly || blocks(request) || def.shape === "script" || keys.length === 0) return this.next.run(request);
    const known = this.fleet.ownerOf(keys[0])?.unreachable ? this.miss(request) : undefined;
    if (known !== undefined) return known;
    const reply = await this.next.run(request);
    return (isServerLost(reply) ? this.miss(request) : undefined) ?? reply;
  }

  private miss(request: Request): Promise<Buffer> | undefined {
    const dead = this.fleet.ownerOf(request.keys[0]);
    const shard = this.fleet.serving.find((candidate) => candidate !== dead && !candidate.unreachable);
    if (shard === undefined) return undefined;
    const absent = scratchKey(this.fleet, shard);
    return this.courier.send(shard, request.rewrite(request.keyIndexes.map((index) => [index, absent])));
  }
}
