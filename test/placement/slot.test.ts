import { expect, test } from "vitest";
import { createKeyHash } from "../../src/placement/key-hash.js";
import { keySlot, SLOT_MASK, slotTag } from "../../src/placement/slot.js";
import { SLOT_COUNT } from "../../src/placement/types.js";
import { connectRaw } from "../support/raw.js";
import { startRedis } from "../support/redis.js";
import { oddKeys, owner, rule } from "./support.js";

test("a key's slot is the one that Redis Cluster gives it", async () => {
  const redis = await startRedis({ args: ["--cluster-enabled", "yes"] });
  const keys = oddKeys(1000, 2);
  const slots = await (await connectRaw(redis.address)).pipeline(keys.map((key) => ["CLUSTER", "KEYSLOT", key]));
  expect(keys.map((key) => owner({ locate: keySlot }, key))).toEqual(slots);
  expect(keys.map((key) => owner({ locate: createKeyHash(rule()) }, key) & SLOT_MASK)).toEqual(slots);
});

test("every slot has a short tag that hashes to it", () => {
  const astray = Array.from({ length: SLOT_COUNT }, (_, slot) => slot).filter((slot) => {
    const key = Buffer.from(`x{${slotTag(slot)}}y`);
    return keySlot(key, 0, key.length) !== slot || !/^[a-z\d]{1,4}$/.test(slotTag(slot));
  });
  expect(astray).toEqual([]);
});
