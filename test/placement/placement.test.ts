import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { createKeyHash } from "../../src/placement/key-hash.js";
import { createPlacement, movedShare } from "../../src/placement/placement.js";
import { keySlot } from "../../src/placement/slot.js";
import { DISTRIBUTIONS, SLOT_COUNT } from "../../src/placement/types.js";
import { named, owner, rule, userKeys } from "./support.js";

const keys = userKeys(50_000);
const fewKeys = keys.slice(0, 2000);
const abcd = [..."abcd"];
const member = fc.record({ name: fc.string({ minLength: 1 }), weight: fc.integer({ min: 1, max: 9 }) });
const pool = fc.uniqueArray(member, { minLength: 3, maxLength: 8, selector: ({ name }) => name });
const forPools = (check) => fc.assert(fc.property(pool, check), { numRuns: 10, seed: 3 });

function ownerNames(settings, members, sample = fewKeys) {
  const placement = createPlacement(rule(settings), members);
  return sample.map((key) => members[placement.locate(key, 0, key.length)].name);
}

function observedShares(settings, members) {
  const placement = createPlacement(rule(settings), members);
  const counts = members.map(() => 0);
  for (const key of keys) counts[placement.locate(key, 0, key.length)]++;
  return counts.map((count) => count / keys.length);
}

function worstError(members, settings = {}) {
  const total = members.reduce((sum, { weight }) => sum + weight, 0);
  return Math.max(
    ...observedShares(settings, members).map((share, i) => Math.abs((share * total) / members[i].weight - 1)),
  );
}

describe("placement version 1", () => {
  const frozen = JSON.parse(readFileSync(new URL("../fixtures/placement-v1.json", import.meta.url), "utf8"));
  const frozenKeys = frozen.keys.map((hex) => Buffer.from(hex, "hex"));

  test.each(frozen.hashes)("$hash of $hash_bytes bytes has not changed", ({ values, ...settings }) => {
    const locate = createKeyHash(rule({ ...settings, hash_tag: "" }));
    expect(frozenKeys.map((key) => owner({ locate }, key) >>> 0)).toEqual(values);
  });

  test.each(frozen.pools)("$rule.distribution pool %# has not changed", ({ rule, members, ranks, digest }) => {
    const placement = createPlacement(rule, members);
    expect(frozenKeys.map((key) => placement.rank(key, 3))).toEqual(ranks);
    const owners = Uint8Array.from(keys, (key) => placement.locate(key, 0, key.length));
    expect(createHash("sha256").update(owners).digest("hex")).toBe(digest);
  });
});

describe("rendezvous", () => {
  const nameSets = [
    abcd,
    ["s1", "s2", "s3", "s4"],
    ["server1", "server2", "server3", "server4"],
    ["redis-0", "redis-1", "redis-2", "redis-3"],
    ["127.0.0.1:6380", "127.0.0.1:6381", "127.0.0.1:6382", "127.0.0.1:6383"],
  ];

  test.each(nameSets)("%s, %s, %s and %s are each within 5% of their weighted share", (...names) => {
    for (const weights of [[], [1, 1, 1, 2], [1, 1, 2, 4], [1, 2, 3, 4]]) {
      expect(worstError(named(names, weights)), `${weights}`).toBeLessThan(0.05);
    }
  });

  test("equal servers are within 5% of their share for a hundred other sets of names", () => {
    const errors = Array.from({ length: 100 }, (_, set) => worstError(named(abcd.map((name) => `${name}${set}:6379`))));
    expect(Math.max(...errors)).toBeLessThan(0.05);
  });

  test("adding or reweighting a server moves keys only to that server", () => {
    forPools(([first, ...rest]) => {
      const after = ownerNames({}, [...rest, { ...first, weight: first.weight + 2 }]);
      for (const before of [ownerNames({}, rest), ownerNames({}, [first, ...rest])]) {
        expect(new Set(after.filter((name, i) => name !== before[i]))).toEqual(new Set([first.name]));
      }
    });
  });

  test("keys of one slot share a server, and a custom hash picks the slot from the tag", () => {
    const members = named(abcd);
    const builtIn = createPlacement(rule(), members);
    const custom = createPlacement(
      rule(),
      members,
      (bytes, start, end) => keySlot(bytes, start, end) + 200_000 * SLOT_COUNT,
    );
    const tagged = fewKeys.map((key) => Buffer.from(`x{${key}}y`));
    const expected = fewKeys.map((key) => owner(builtIn, key));
    expect(tagged.map((key) => owner(builtIn, key))).toEqual(expected);
    expect(tagged.map((key) => owner(custom, key))).toEqual(expected);
    const constant = createPlacement(rule(), members, () => 7);
    expect(new Set(fewKeys.map((key) => owner(constant, key))).size).toBe(1);
  });
});

describe("jump", () => {
  const jump = { distribution: "jump", hash: "fnv1a_64" };

  test("it agrees with the published algorithm in 64-bit arithmetic", () => {
    const published = (key, buckets) => {
      let bucket = 0;
      for (let next = 0; next < buckets; next = Math.floor((bucket + 1) * (2 ** 31 / Number((key >> 33n) + 1n)))) {
        bucket = next;
        key = BigInt.asUintN(64, key * 2862933555777941757n + 1n);
      }
      return bucket;
    };
    const hash = createKeyHash(rule(jump));
    const members = named(Array.from({ length: 1000 }, (_, i) => `${i}`));
    const expected = fewKeys.map((key) => `${published(BigInt(hash(key, 0, key.length) >>> 0), 1000)}`);
    expect(ownerNames(jump, members)).toEqual(expected);
  });

  test("it follows the weights", () => {
    expect(worstError(named(abcd, [1, 1, 2, 4]), jump)).toBeLessThan(0.05);
  });

  test("a light server is found when a very heavy one is removed", () => {
    const members = [{ name: "heavy", weight: 1e9, removed: true }, ...named(["light"])];
    expect(new Set(ownerNames(jump, members, keys.slice(0, 50)))).toEqual(new Set(["light"]));
  });
});

test.each(["rendezvous", "ketama", "modula"])("%s does not depend on the order of the servers", (distribution) => {
  forPools((members) => {
    expect(ownerNames({ distribution }, members.toReversed())).toEqual(ownerNames({ distribution }, members));
  });
});

test.each(["rendezvous", "jump"])(
  "under %s a removed server's keys go to their second choice, and no other key moves",
  (distribution) => {
    forPools((members) => {
      const before = createPlacement(rule({ distribution }), members);
      const expected = fewKeys.map((key) => members[before.rank(key, 2).find((index) => index !== 1)].name);
      expect(ownerNames({ distribution }, members.with(1, { ...members[1], removed: true }))).toEqual(expected);
    });
  },
);

describe.each(DISTRIBUTIONS)("%s", (distribution) => {
  const settings = { distribution, hash: "murmur" };
  const members = named([..."abcde"], [1, 2, 3, 4, 5]).with(2, { name: "c", weight: 3, removed: true });

  test("a ranking lists each live server once, with the owner first", () => {
    const placement = createPlacement(rule(settings), members);
    for (const key of keys.slice(0, 100)) {
      const ranking = placement.rank(key, 9);
      expect(ranking.toSorted()).toEqual([0, 1, 3, 4]);
      if (distribution !== "random") expect(ranking[0]).toBe(owner(placement, key));
    }
  });

  test("the stated shares are the shares that keys get", () => {
    const stated = createPlacement(rule(settings), members).shares();
    for (const [i, share] of observedShares(settings, members).entries())
      expect(Math.abs(share - stated[i])).toBeLessThan(0.015);
  });

  test("a key still has an owner when every server is removed, and none when there are no servers", () => {
    expect(owner(createPlacement(rule(settings), [{ name: "a", weight: 1, removed: true }]), keys[0])).toBe(0);
    expect(owner(createPlacement(rule(settings), []), keys[0])).toBe(-1);
  });
});

test("the shares of ketama with crc32 show that one server gets every key", () => {
  const settings = { distribution: "ketama", hash: "crc32" };
  expect(createPlacement(rule(settings), named(abcd)).shares()).toEqual(observedShares(settings, named(abcd)));
});

test("the moved share is what a change of servers or of distribution costs", () => {
  const layout = (names, settings) => ({ rule: rule(settings), members: named([...names]) });
  const modula = { distribution: "modula", hash: "fnv1a_64" };
  expect(movedShare(layout("abc"), layout("cba"))).toBe(0);
  expect(movedShare(layout("abc", modula), layout("cba", modula))).toBe(0);
  expect(movedShare(layout("abc"), layout("abcd"))).toBe(createPlacement(rule(), named(abcd)).shares()[3]);
  expect(movedShare(layout("abc", modula), layout("abcd", modula))).toBeCloseTo(0.75, 1);
  expect(movedShare(layout("ab", { distribution: "ketama", hash: "md5" }), layout("ab"))).toBeCloseTo(0.5, 1);
  expect(movedShare(layout("ab"), layout("xy"))).toBe(1);
});
