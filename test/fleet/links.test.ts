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
  const second = { servers: ["127.0.0.1:3"], mirror: { pool: "third" } };
  expect(resolve(level, { second, third: { ...replicated, cluster: ["127.0.0.1:4"] } })).not.toThrow();
});

test.each([{ routes: { "k:": "second" } }, level, { backup_pool: "second" }, { mirror: { pool: "second" } }])(
  "%j cannot lead to a database that the pool itself uses",
  (link) => {
    const second = { servers: ["127.0.0.1:3", servers[1]] };
    expect(resolve(link, { second })).toThrow(/second.*database 0 of 127.0.0.1:2, as pool "main" does/);
    expect(resolve(link, { second: { ...second, redis_db: 1 } })).not.toThrow();
  },
);
