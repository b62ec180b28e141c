import type { AdminHost } from "../admin/host.js";
import type { Listening } from "../admin/listen.js";
import type { Prepared } from "./listeners.js";

/** The admin listener or the stats port. Its code is loaded only when the config has it. */
export class SidePort {
  private running?: Listening;
  private listen?: string;

  constructor(
    private readonly setting: "admin" | "stats",
    private readonly host: AdminHost,
  ) {}

  get address(): Listening["address"] | undefined {
    return this.running?.address;
  }

  /** Follows `host.config`. */
  async prepare(): Promise<Prepared> {
    const listen = this.host.config[this.setting]?.listen.address;
    if (listen === this.listen) return { commit() {}, abort() {} };
    const next = listen === undefined ? undefined : await this.start();
    return {
      commit: () => {
        // Not awaited: the request that asked for this reload may be one of its own.
        void this.close();
        [this.running, this.listen] = [next, listen];
      },
      abort: () => next?.close(),
    };
  }

  async close(): Promise<void> {
    await this.running?.close();
  }

  private async start(): Promise<Listening> {
    if (this.setting === "admin") return (await import("../admin/server.js")).startAdmin(this.host);
    return (await import("../admin/stats-port.js")).startStatsPort(this.host);
  }
}
