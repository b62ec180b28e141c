import { expect, test } from "vitest";
import { resolveConfig } from "../../src/config/load.js";

const servers = ["127.0.0.1:1", "127.0.0.1:2"];
const replicated = { cluster: ["127.0.0.1:1"], read_from: "prefer-replica" };
const level = { next_level: { pool: "second" } };
const toThird = [{ routes: { "k:": "third" } }, { next_level: { pool: "third" } }];

const resolve = (main, others) => () => resolveConfig({ pools: { main: { listen: 0, servers, ...main }, ...others } });

test.each([{ routes: { "k:": "second" } }, level, { backup_pool: "second" }, { mirror: { pool: "second" } }])(
  "the pool that %j refers to cannot have a key_prefix",
  (link) => {
    expect(resolve(link, { second: { listen: 0, servers, key_prefix: "p:" } })).toThrow(
      /second\.key_prefix.*refers to/,
    );
  },
);

test.each([
  [level, replicated, /main\.next_level.*read_from/],
  [{ backup_pool: "second" }, { servers, copies: 2 }, /main\.backup_pool.*copies/],
])("%j cannot lead to %j, directly or through another pool", (link, target, reason) => {
  expect(resolve(link, { second: target })).toThrow(reason);
  for (const onward of toThird)
    expect(resolve(link, { second: { servers, ...onward }, third: target })).toThrow(reason);
});

test("the mirror of a next level may read from replicas", () => {
  expect(resolve(level, { second: { servers, mirror: { pool: "third" } }, third: replicated })).not.toThrow();
});
