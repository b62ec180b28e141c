import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { startTestProxy } from "../support/proxy.js";
import { startRedises } from "../support/redis.js";
import { cached } from "./support.js";

const folder = join(import.meta.dirname, "../../configs");

/** Runs an example as it is written, but on free ports. */
async function run(name) {
  const source = readFileSync(join(folder, name), "utf8");
  const servers = await startRedises(source.match(/:638\d/g).length);
  const local = source
    .replace(":7379", ":0")
    .replace(/127\.0\.0\.1:638(\d)/g, (_, index) => servers[index].address)
    .replace(/\$\{\w+\}/g, "secret")
    .replace("./plugins/", `${folder}/plugins/`);
  return { ...(await startTestProxy(parse(local))), servers };
}

test("the near cache example serves a product from memory", async () => {
  const { raw, servers } = await run("near-cache.yml");
  expect(await cached(await raw(), servers, "GET", "product:1")).toBe(true);
});

test("the levels example finds a key that only the large pool has", async () => {
  const { raw, servers } = await run("levels.yml");
  await servers[2].call("SET", "k", "v");
  expect(await (await raw()).call("GET", "k")).toBe("v");
});

test("the copies example stores a key twice", async () => {
  const { raw, servers } = await run("copies.yml");
  await (await raw()).call("SET", "k", "v");
  await expect
    .poll(async () => (await Promise.all(servers.map(({ call }) => call("DBSIZE")))).sort())
    .toEqual([0, 1, 1]);
});

test("the namespaces example keeps two applications apart", async () => {
  const { raw } = await run("namespaces.yml");
  for (const username of ["shop", "blog"])
    expect(await (await raw(2, { username, password: "secret" })).call("INCR", "visits")).toBe(1);
});

test("the plugin example warms, loads and rewrites", async () => {
  const client = await (await run("plugins.yml")).raw();
  const values = await client.call("MGET", "products:count", "product:1", "product:2");
  expect(values).toEqual(["1", '{"name":"Loom","price":120}', null]);
  await client.call("SET", "session:1", "v");
  expect(await client.call("TTL", "session:1")).toBeGreaterThan(3000);
});
