import { once } from "node:events";
import { connect } from "node:net";
import { createServer } from "node:tls";
import { beforeAll, expect, test } from "vitest";
import { makeCerts } from "../support/certs.js";
import { cleanup } from "../support/cleanup.js";
import { startPool, startTestProxy } from "../support/proxy.js";
import { freePort, startRedis } from "../support/redis.js";
import { errorLike, many } from "./support.js";

let certs: ReturnType<typeof makeCerts>;
let strangers: typeof certs;
beforeAll(() => {
  [certs, strangers] = [makeCerts(), makeCerts()];
});

const pem = ({ cert, key }) => ({ cert, key });
const proxyTo = (address: string, settings) =>
  startTestProxy({ pools: { main: { listen: "127.0.0.1:0", servers: [address], ...settings } } });

test("a TLS listener serves large values, and no plain client", async () => {
  const { raw, ioredis } = await startPool({ servers: 2, pool: { tls: pem(certs.server) } });
  const client = ioredis({ tls: { ca: certs.ca.cert } });
  const value = "x".repeat(2_000_000);
  await client.set("k", value);
  expect(await client.mget("k", "none")).toEqual([value, null]);
  await expect((await raw()).call("PING")).rejects.toThrow(/closed/);
});

test("with tls.ca a client needs a certificate of that authority", async () => {
  const { raw } = await startPool({ servers: 1, pool: { tls: { ...pem(certs.server), ca: certs.ca.certFile } } });
  const ping = async (identity) => (await raw(2, { tls: { ca: certs.ca.cert, ...identity } })).call("PING");
  expect(await ping(pem(certs.client))).toBe("PONG");
  await expect(ping({})).rejects.toThrow();
  await expect(ping(pem(strangers.client))).rejects.toThrow();
});

test("a TLS backend with an ACL user and client certificates works; a wrong CA or name is a clear error", async () => {
  const port = await freePort();
  const redis = await startRedis({
    config: `tls-port ${port}
      tls-cert-file ${certs.server.certFile}
      tls-key-file ${certs.server.keyFile}
      tls-ca-cert-file ${certs.ca.certFile}
      user app on >app-secret ~* &* +@all`,
  });
  const through = (backend_tls) =>
    proxyTo(`127.0.0.1:${port}`, { redis_user: "app", redis_auth: "app-secret", backend_tls });
  const good = { ca: certs.ca.certFile, ...pem(certs.client) };

  const { raw } = await through(good);
  const [client, subscriber] = await many(2, () => raw(3, { password: "app-secret" }));
  await subscriber.call("SUBSCRIBE", "c");
  expect(
    await client.pipeline([
      ["RPUSH", "q", 1],
      ["BLPOP", "q", 0],
      ["PUBLISH", "c", 1],
    ]),
  ).toEqual([1, ["q", "1"], 1]);
  expect(await redis.call("CLIENT", "LIST")).toContain("user=app");

  for (const [settings, cause] of [
    [{ ...good, ca: strangers.ca.cert }, /^UNAVAILABLE .*TLS failed.*certificate.*backend_tls/],
    [{ ...good, servername: "other.test" }, /^UNAVAILABLE .*TLS failed.*other\.test/],
    [{ ca: good.ca }, /^UNAVAILABLE /],
  ]) {
    const refused = await proxyTo(`127.0.0.1:${port}`, { backend_tls: settings, timeout: 500 });
    expect(await (await refused.raw()).call("SET", "k", 1)).toEqual(errorLike(cause));
  }
  expect(await redis.call("DBSIZE")).toBe(0);
});

test("backend_tls never falls back to plain text", async () => {
  const redis = await startRedis();
  const { raw } = await proxyTo(redis.address, { backend_tls: { verify: false }, timeout: 300 });
  expect(await (await raw()).call("SET", "k", 1)).toEqual(errorLike(/^UNAVAILABLE/));
  expect(await redis.call("DBSIZE")).toBe(0);
});

test("the server's name is sent in SNI", async () => {
  const redis = await startRedis();
  const names = new Set();
  const terminator = createServer(pem(certs.issue("named", "DNS:redis.test,DNS:localhost")), (socket) => {
    names.add(socket.servername);
    const upstream = connect(redis.port, redis.host);
    for (const side of [socket, upstream]) side.on("error", () => side.destroy());
    socket.pipe(upstream).pipe(socket);
  }).listen(0, "127.0.0.1");
  cleanup(() => terminator.close());
  await once(terminator, "listening");
  for (const [host, servername] of [["localhost"], ["127.0.0.1", "redis.test"]]) {
    const { raw } = await proxyTo(`${host}:${terminator.address().port}`, {
      backend_tls: { ca: certs.ca.cert, servername },
    });
    expect(await (await raw()).call("GET", "k")).toBeNull();
  }
  expect([...names]).toEqual(["localhost", "redis.test"]);
});
