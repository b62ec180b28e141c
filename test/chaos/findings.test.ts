import { expect, test } from "vitest";
import { startPool } from "../support/proxy.js";
import { freePort } from "../support/redis.js";

test("an MSET that a demoted master refused and another server ran is in doubt, not refused", async () => {
  const { raw, keyOn, servers } = await startPool();
  const client = await raw();
  await client.call("MGET", keyOn("a"), keyOn("b"));
  await servers[1].call("REPLICAOF", "127.0.0.1", await freePort());
  const reply = await client.call("MSET", keyOn("a"), "1", keyOn("b"), "2");
  expect(reply).toEqual({ error: expect.stringMatching(/^INDOUBT MSET ran on some servers only: READONLY /) });
  expect(await servers[0].call("GET", keyOn("a"))).toBe("1");
});
