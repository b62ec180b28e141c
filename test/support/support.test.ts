import { once } from "node:events";
import { existsSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { startChild } from "../../scripts/lib/children.js";
import { isFree } from "../../scripts/lib/ports.js";
import { makeCerts } from "./certs.js";
import { startRelay } from "./cut.js";
import { connectRaw } from "./raw.js";
import { freePort, startRedis, type TestRedis } from "./redis.js";
import { until } from "./wait.js";

let redis: TestRedis;
beforeAll(async () => {
  redis = await startRedis();
});

test("the raw client decodes RESP3, large values and errors", async () => {
  const client = await connectRaw(redis.address, { protocol: 3 });
  const large = "x".repeat(3_000_000);
  const replies = await client.pipeline([["HSET", "h", "f", large], ["HGETALL", "h"], ["GET", "none"], ["GET"]]);
  expect(replies).toEqual([1, { f: large }, null, { error: "ERR wrong number of arguments for 'get' command" }]);
  expect(String(await client.callRaw("DEBUG", "PROTOCOL", "true"))).toBe("#t\r\n");
  expect(await client.call("SUBSCRIBE", "news")).toEqual({ push: ["subscribe", "news", 1] });
});

test("a persistent server keeps its data through a kill", async () => {
  const server = await startRedis({ persist: true, socket: true, password: "two words" });
  await server.call("SET", "k", "v");
  await server.restart();
  expect(await server.call("GET", "k")).toBe("v");
});

test("the relay cuts a reply, refuses, holds bytes and recovers", async () => {
  const relay = await startRelay(redis.address);
  relay.cutAfter(3);
  await expect((await connectRaw(relay.address)).call("INCR", "n")).rejects.toThrow("closed");
  relay.refuse();
  await expect(connectRaw(relay.address)).rejects.toThrow("ECONNREFUSED");
  await relay.restore();
  relay.silence();
  const held = (await connectRaw(relay.address)).call("INCR", "n");
  expect(await redis.call("GET", "n")).toBe("1");
  await relay.restore();
  expect(await held).toBe(2);
});

test("Redis and Node accept each other's throwaway certificates", async () => {
  const { ca, server, client } = makeCerts();
  const port = await freePort();
  const files = ["--tls-cert-file", server.certFile, "--tls-key-file", server.keyFile];
  await startRedis({ args: ["--tls-port", port, "--tls-ca-cert-file", ca.certFile, ...files] });
  const secure = await connectRaw(port, { tls: { ca: ca.cert, cert: client.cert, key: client.key } });
  expect(await secure.call("PING")).toBe("PONG");
});

test("a frozen server and its folder do not outlive a killed parent", async () => {
  const script = `
    import { startRedisServer } from "${new URL("../../scripts/lib/redis-server.js", import.meta.url)}";
    const server = await startRedisServer();
    server.freeze();
    console.log(JSON.stringify(server));`;
  const parent = startChild(process.execPath, ["--input-type=module", "-e", script]);
  const { port, dir } = JSON.parse((await once(parent.process.stdout, "data"))[0]);
  expect(await isFree(port)).toBe(false);
  await parent.kill();
  await until(async () => (await isFree(port)) && !existsSync(dir));
});
