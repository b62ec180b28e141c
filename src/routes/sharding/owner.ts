import { noServers } from "../../errors/backend.js";
import type { Fleet } from "../../topology/fleet.js";
import type { Request } from "../request.js";
import type { Route } from "../route.js";
import type { Courier } from "./courier.js";

/** The key that decides a one-unit request's server; none means any server. */
export function decidingKey(request: Request): Buffer | undefined {
  return request.routingKey ?? request.keys[0] ?? request.watches?.[0]?.keys[0];
}

/** Sends a request to the server that the snapshot names for its keys. */
export class OwnerRoute implements Route {
  constructor(
    private readonly fleet: Fleet,
    private readonly courier: Courier,
  ) {}

  run(request: Request): Promise<Buffer> {
    const key = decidingKey(request);
    const shard = key === undefined ? this.fleet.anyShard() : this.fleet.ownerOf(key);
    if (shard === undefined) return Promise.resolve(noServers({ pool: this.fleet.config.name }));
    return this.courier.send(shard, request);
  }
}
