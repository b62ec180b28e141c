import { Modula } from "./modula.js";
import type { Member, Placement } from "./types.js";

/** twemproxy's `random`: any live server, whatever the key and the weights. */
export function randomPlacement(members: Member[]): Placement {
  const equals = members.map((member) => ({ ...member, weight: 1 }));
  return new Modula(equals, () => (Math.random() * 2 ** 32) | 0);
}
