/** What the proxy tells `node:diagnostics_channel`. A channel with no subscriber costs one check. */
import { channel } from "node:diagnostics_channel";

export interface LifecycleEvent {
  phase: "starting" | "ready" | "reloaded" | "stopping" | "stopped";
  pools: string[];
}

/** Holds no argument but the keys, so never a password or a value. */
export interface CommandEvent {
  pool: string;
  name: string;
  keys: Buffer[];
  client: number;
  user: string;
  db: number;
  /** Milliseconds. */
  duration: number;
  /** The code of an error reply, such as WRONGTYPE. */
  error?: string;
}

const lifecycleEvents = channel("keyloom:lifecycle");
export const topologyEvents = channel("keyloom:topology");
export const commandEvents = channel("keyloom:command");

export function announce(phase: LifecycleEvent["phase"], config: { pools: object }): void {
  lifecycleEvents.publish({ phase, pools: Object.keys(config.pools) } satisfies LifecycleEvent);
}
