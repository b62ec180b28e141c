import dns from "node:dns";
import { expect, onTestFinished, test, vi } from "vitest";
import { startTestProxy } from "../support/proxy.js";
import { startRedis } from "../support/redis.js";

test("a host name is resolved on each connect, and its keys stay with the name", async () => {
  const first = await startRedis({ host: "127.0.0.1" });
  const [second, other] = await Promise.all([startRedis({ host: "127.0.0.2", port: first.port }), startRedis()]);
  let answer;
  const { lookup } = dns;
  const resolver = vi.spyOn(dns, "lookup").mockImplementation((name, options, callback) => {
    if (name !== "shard.test" || answer) lookup(name === "shard.test" ? answer : name, options, callback);
    else
      process.nextTick(
        callback,
        Object.assign(new Error("no such name"), { code: "ENOTFOUND", syscall: "getaddrinfo" }),
      );
  });
  onTestFinished(() => resolver.mockRestore());

  const servers = [`shard.test:${first.port}:1 a`, `${other.address}:1 b`];
  const pool = await startTestProxy({
    pools: { main: { listen: "127.0.0.1:0", servers, offline_queue: false, retry_delay: 50 } },
  });
  const client = await pool.raw();
  let number = 0;
  while ((await pool.proxy.locate("main", `k${number}`)).server !== "a") number++;
  const key = `k${number}`;
  expect((await client.call("SET", key, 0)).error).toMatch(/^UNAVAILABLE.*ENOTFOUND/);

  answer = "127.0.0.1";
  await expect.poll(() => client.call("SET", key, 1)).toBe("OK");
  expect(await first.call("GET", key)).toBe("1");

  answer = "127.0.0.2";
  await first.kill();
  await expect.poll(() => client.call("SET", key, 2)).toBe("OK");
  expect(await second.call("GET", key)).toBe("2");
});
