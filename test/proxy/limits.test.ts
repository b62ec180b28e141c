import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { connect } from "node:net";
import { beforeAll, describe, expect, test } from "vitest";
import { cleanup } from "../support/cleanup.js";
import { startCli } from "../support/cli.js";
import { startPool } from "../support/proxy.js";
import { connectRaw, encode } from "../support/raw.js";
import { freePort, startRedises } from "../support/redis.js";
import { until } from "../support/wait.js";

const MB = 1024 * 1024;
const repeat = (args, count) => Buffer.alloc(encode(args).length * count, encode(args));

/** A socket that reads nothing until it is resumed. */
async function deafClient(port) {
  const socket = connect(port, "127.0.0.1").pause();
  socket.on("error", () => {});
  cleanup(() => socket.destroy());
  await once(socket, "connect");
  return socket;
}

describe("past a limit", () => {
  let pool;
  beforeAll(async () => {
    const limits = {
      max_bulk: "1mb",
      max_args: 50,
      max_inline: 100,
      max_nesting: 3,
      max_request_buffer: "2mb",
      max_reply_buffer: "3mb",
    };
    pool = await startPool({ servers: 2, pool: { limits } });
    await (await pool.raw()).call("SET", "{big}", "x".repeat(MB));
  });

  test.each([
    ["max_bulk", "*2\r\n$3\r\nGET\r\n$1048577\r\n"],
    ["max_args", "*51\r\n"],
    ["max_inline", "x".repeat(101)],
  ])("%s closes the connection at once, after the earlier replies, and names itself", async (setting, bytes) => {
    const client = await pool.raw();
    client.write(`GET nothing\r\n${bytes}`);
    expect(await client.next()).toBe(null);
    expect((await client.next()).error).toMatch(new RegExp(`^ERR Protocol error: .*limits.${setting}`));
    await client.closed;
  });

  test("max_nesting fails that reply only", async () => {
    const replies = await (await pool.raw()).pipeline([
      ["EVAL", "return {{{{1}}}}", 1, "k"],
      ["EVAL", "return {{{1}}}", 1, "k"],
    ]);
    expect(replies).toEqual([{ error: expect.stringContaining("limits.max_nesting (3)") }, [[[1]]]]);
  });

  test("max_reply_buffer fails one huge reply without harm to the shared link", async () => {
    const replies = await (await pool.raw()).pipeline([
      ["MGET", ...Array(8).fill("{big}")],
      ["STRLEN", "{big}"],
    ]);
    expect(replies).toEqual([{ error: expect.stringContaining("limits.max_reply_buffer") }, MB]);
  });

  test("max_reply_buffer closes a client whose unread replies pile up", async () => {
    const client = await pool.raw();
    client.socket.pause();
    client.write(repeat(["GET", "{big}"], 16));
    await until(() => pool.logs.some((line) => line.msg.includes("limits.max_reply_buffer")));
    client.socket.resume();
    await client.closed;
    expect(client.unread.at(-1).value.error).toContain("unread replies are over limits.max_reply_buffer");
  });

  test("max_request_buffer closes a client whose requests pile up", async () => {
    const client = await pool.raw();
    client.send("BLPOP", "never", 0);
    client.write(repeat(["PING"], 300_000));
    expect((await client.next()).error).toContain("limits.max_request_buffer");
    await client.closed;
  });

  test("client_connections refuses a client until another leaves", async () => {
    const small = await startPool({ servers: 1, pool: { client_connections: 2 } });
    const [first, second, third] = [await small.raw(), await small.raw(), await small.raw()];
    expect(await third.next()).toEqual({ error: "ERR max number of clients reached" });
    expect(await second.call("PING")).toBe("PONG");
    await first.end();
    await expect.poll(async () => (await small.raw()).call("PING")).toBe("PONG");
  });
});

describe("with the default limits", () => {
  let port;
  let pid;
  const residentMb = () => Number(execFileSync("ps", ["-o", "rss=", "-p", String(pid)])) / 1024;
  beforeAll(async () => {
    const servers = (await startRedises(4)).map((server) => `${server.address}:1`);
    port = await freePort();
    ({ pid } = await startCli({ pools: { main: { listen: port, servers } } }));
  });

  test("a claimed length takes no memory", async () => {
    const other = await connectRaw(`127.0.0.1:${port}`);
    const before = residentMb();
    for (let count = 0; count < 40; count++) (await deafClient(port)).write("*8000000\r\n$536870912\r\nabc");
    await until(async () => (await other.call("CLIENT", "LIST")).match(/qbuf=25 /g).length === 40);
    expect(residentMb() - before).toBeLessThan(30);
  });

  test("a client that asks for 10,000 values of 1 MB and never reads stays under 400 MB, and others are served", async () => {
    const other = await connectRaw(`127.0.0.1:${port}`);
    await other.call("SET", "mb", "x".repeat(MB));
    const greedy = await connectRaw(`127.0.0.1:${port}`);
    // Small replies first open its window to the full.
    await greedy.pipeline(Array(200).fill(["GET", "small"]));
    greedy.socket.pause();
    greedy.write(repeat(["GET", "mb"], 10_000));
    const stalled = async () => /qbuf=[1-9]\d{4,} .* oll=0 omem=[1-9]\d{6}/.test(await other.call("CLIENT", "LIST"));
    await until(stalled);
    for (let count = 1; count <= 200; count++) expect(await other.call("INCR", "{mb}served")).toBe(count);
    expect(await stalled()).toBe(true);
    const peak = residentMb();
    expect(peak).toBeLessThan(400);
    greedy.destroy();
    await until(() => residentMb() < peak - 50, "the memory to be given back");
  });

  test("a client that writes a million commands before it reads gets every reply in order", async () => {
    const socket = await deafClient(port);
    await new Promise((resolve) => socket.end(repeat(["INCR", "million"], 1_000_000), resolve));
    const received = Buffer.concat(await socket.toArray()).toString();
    const expected = Array.from({ length: 1_000_000 }, (_, index) => `:${index + 1}\r\n`).join("");
    expect([received.length, received === expected]).toEqual([expected.length, true]);
  });
});
