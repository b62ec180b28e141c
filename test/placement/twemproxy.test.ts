import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { beforeAll, expect, test } from "vitest";
import { stringify } from "yaml";
import { loadConfig } from "../../src/config/load.js";
import { createPlacement } from "../../src/placement/placement.js";
import { HASH_NAMES } from "../../src/placement/types.js";
import { cleanup, tempDir } from "../support/cleanup.js";
import { connectRaw } from "../support/raw.js";
import { freePort, startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";
import { oddKeys, owner, userKeys } from "./support.js";

const hash_bytes = process.platform === "linux" && process.arch.startsWith("arm") ? "unsigned" : "signed";
const keys = [...oddKeys(280, 1), ...userKeys(40)];
let addresses = [];

async function startLabelled(options = {}) {
  const redis = await startRedis(options);
  await redis.call("SET", "address", redis.address);
  return redis;
}

beforeAll(async () => {
  addresses = (await Promise.all(Array.from({ length: 25 }, () => startLabelled()))).map((redis) => redis.address);
});

/** Runs the pools under nutcracker, and gives for each its own answer and Keyloom's to where keys live. */
async function compare(pools) {
  const dir = tempDir();
  const file = join(dir, "nutcracker.yml");
  const settings = pools.map((pool, i) => [`p${i}`, { listen: join(dir, `${i}.sock`), redis: true, ...pool }]);
  writeFileSync(file, stringify(Object.fromEntries(settings)));
  const flags = ["-a", "127.0.0.1", "-s", `${await freePort()}`, "-o", join(dir, "log"), "-p", join(dir, "pid")];
  const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin` };
  const child = spawn("nutcracker", ["-c", file, ...flags], { stdio: "ignore", env });
  cleanup(() => child.kill("SIGKILL"));

  return Object.values(loadConfig(file).pools).map((pool) => ({
    async theirs(asked) {
      const client = await until(() => connectRaw(pool.listen.address), "nutcracker to listen");
      const replies = await client.pipeline(
        asked.map((key) => ["EVAL", "return redis.call('GET', 'address')", 1, key]),
      );
      client.destroy();
      return replies;
    },
    ours(asked, removedAddress = "") {
      const members = pool.servers.map((server) => ({ ...server, removed: server.address === removedAddress }));
      const placement = createPlacement({ ...pool, hash_bytes }, members);
      return asked.map((key) => pool.servers[owner(placement, key)].address);
    },
  }));
}

test("every hash places binary keys as nutcracker does, in random ketama and modula pools", async () => {
  const server = fc.record({
    name: fc.stringMatching(/^[a-zA-Z0-9é_.-]{1,12}$/),
    weight: fc.integer({ min: 1, max: 60 }),
  });
  const shape = fc.record({
    servers: fc.uniqueArray(server, { minLength: 2, maxLength: 25, size: "max", selector: ({ name }) => name }),
    tag: fc.constantFrom({}, { hash_tag: "{}" }, { hash_tag: "$$" }),
    unnamed: fc.boolean(),
  });
  const pools = fc.sample(shape, { numRuns: 48, seed: 7 }).map(({ servers, tag, unnamed }, i) => ({
    ...tag,
    hash: HASH_NAMES[i % 12],
    distribution: Math.floor(i / 12) % 2 ? "ketama" : "modula",
    servers: servers.map(({ name, weight }, n) => `${addresses[n]}:${weight}${unnamed ? "" : ` ${name}`}`),
  }));
  for (const [i, { theirs, ours }] of (await compare(pools)).entries()) {
    expect(ours(keys), JSON.stringify(pools[i])).toEqual(await theirs(keys));
  }
});

test("25 equal servers get nutcracker's rounded-down point counts", async () => {
  const [{ theirs, ours }] = await compare([{ hash: "md5", servers: addresses.map((address) => `${address}:1`) }]);
  const many = userKeys(2000);
  expect(ours(many)).toEqual(await theirs(many));
});

test("unnamed servers on port 11211, on a socket and on IPv6 get nutcracker's names", async () => {
  const special = await Promise.all([
    startLabelled({ host: `127.${randomInt(1, 255)}.${randomInt(1, 255)}.${randomInt(1, 255)}`, port: 11211 }),
    startLabelled({ socket: true }),
    startLabelled({ host: "::1" }),
  ]);
  const servers = special.map(({ address }) => `${address.replace(/[[\]]/g, "")}:1`);
  const [{ theirs, ours }] = await compare([{ hash: "murmur", servers }]);
  expect(new Set(ours(keys)).size).toBe(3);
  expect(ours(keys)).toEqual(await theirs(keys));
});

test.each(["ketama", "modula"])("after an ejection, %s gives nutcracker's new ring", async (distribution) => {
  const doomed = await startLabelled();
  const servers = [`${doomed.address}:3 doomed`, ...addresses.slice(0, 4).map((at, i) => `${at}:${i + 1} s${i}`)];
  const ejection = { auto_eject_hosts: true, server_failure_limit: 1, server_retry_timeout: 600_000 };
  const [{ theirs, ours }] = await compare([{ distribution, hash: "murmur", ...ejection, servers }]);
  expect(await theirs(keys)).toContain(doomed.address);
  await doomed.kill();
  await until(async () => (await theirs(keys)).every((reply) => typeof reply === "string"), "the ejection");
  expect(ours(keys, doomed.address)).toEqual(await theirs(keys));
});

test("random ignores the key and the weights, as in nutcracker", async () => {
  const [pool] = await compare([{ distribution: "random", servers: [`${addresses[0]}:1`, `${addresses[1]}:99`] }]);
  const same = Array(1000).fill(Buffer.from("key"));
  for (const owners of [pool.ours(same), await pool.theirs(same)]) {
    expect(Math.abs(owners.filter((address) => address === addresses[0]).length - 500)).toBeLessThan(120);
  }
});
