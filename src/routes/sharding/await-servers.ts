import { noServers } from "../../errors/backend.js";
import type { Fleet } from "../../topology/fleet.js";
import type { Request } from "../request.js";
import type { Route } from "../route.js";

/** The wait when `timeout` is off. */
const FALLBACK_PATIENCE = 5000;

/** Makes commands wait, up to `timeout`, until a Cluster map or a discovery answer names some servers. */
export class AwaitServersRoute implements Route {
  constructor(
    private readonly fleet: Fleet,
    private readonly next: Route,
  ) {}

  run(request: Request): Promise<Buffer> {
    const { fleet } = this;
    // A driver's ready check is answered with or without servers.
    if (fleet.serving.length > 0 || request.def.name === "info") return this.next.run(request);
    const deadline = (request.arrivedAt || performance.now()) + (fleet.config.timeout || FALLBACK_PATIENCE);
    return request.exclusive(async () => {
      if (fleet.config.offline_queue) await fleet.until(() => fleet.serving.length > 0, deadline - performance.now());
      return fleet.serving.length > 0 ? this.next.run(request) : noServers({ pool: fleet.config.name });
    });
  }
}
