import fc from "fast-check";
import type { Member, Placement, PlacementRule } from "../../src/placement/types.js";

export function rule(overrides: Partial<PlacementRule> = {}): PlacementRule {
  return { distribution: "rendezvous", hash: "crc16", hash_tag: "{}", hash_bytes: "signed", ...overrides };
}

export function named(names: string[], weights: number[] = []): Member[] {
  return names.map((name, i) => ({ name, weight: weights[i] ?? 1 }));
}

/** Locates a key that lies among other bytes, tag marks included, as it does in a request. */
export function owner(placement: Placement, key: Uint8Array): number {
  return placement.locate(Buffer.concat([Buffer.from("{$x"), key, Buffer.from("y$}")]), 3, 3 + key.length);
}

export const userKeys = (count: number) => Array.from({ length: count }, (_, i) => Buffer.from(`user:${i}`));

/** Edge cases, then keys of any bytes and of every length up to three MD5 blocks, rich in tag marks. */
export function oddKeys(count: number, seed: number): Buffer[] {
  const edges = ["", "中", "café", "{}", "{}{a}", "{a}", "x{a}y{b}", "{{a}}", "}{a", "{a", "$$", "$a$", "a$$b$"];
  const byte = fc.oneof({ weight: 12, arbitrary: fc.nat(255) }, fc.constantFrom(...Buffer.from("{}$")));
  const random = fc.sample(fc.array(byte, { minLength: 140, maxLength: 140 }), { numRuns: count, seed });
  return [...edges, ...random.map((bytes, i) => bytes.slice(0, 1 + (i % 140)))].map((key) => Buffer.from(key));
}
