import type { Fleet } from "../../topology/fleet.js";

/** Bounds the waits that `timeout: 0` must not make endless. */
const FALLBACK_PATIENCE = 5000;

export function patienceOf({ config }: Fleet): number {
  return config.timeout || FALLBACK_PATIENCE;
}
