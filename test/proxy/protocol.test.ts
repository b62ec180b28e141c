import { setImmediate as nextTurn } from "node:timers/promises";
import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { startPool } from "../support/proxy.js";
import { connectRaw, encode } from "../support/raw.js";
import { startRedis } from "../support/redis.js";

let pool;
let single;
beforeAll(async () => {
  [pool, single] = await Promise.all([startPool(), startRedis()]);
});

/** All that is sent back for these bytes, once the writing side is closed. */
async function transcript(address, input) {
  const client = await connectRaw(address);
  client.write(input);
  await client.end();
  return client.unread.map((frame) => frame.bytes.toString("latin1")).join("");
}

async function expectAsRedis(input) {
  const expected = await transcript(single.address, input);
  expect(await transcript(pool.address, input)).toBe(expected);
  return expected;
}

describe("a client gets the bytes that one Redis sends", () => {
  const script = (text) => Buffer.concat(text.split(";").map((line) => encode(line.trim().split(" "))));

  test.each([
    [
      "errors in a pipeline",
      "SET e 1; NOSUCH a b; MGET; GET e; GET; GET a b; MSET a; MSET a 1 b; CLIENT; OBJECT NOPE x",
    ],
    ["PING and ECHO", "PING; PING x; PING x y; ECHO x; ping; eChO y"],
    ["HELLO's errors", "HELLO 4; HELLO x; HELLO 3 FOO; HELLO 3 AUTH nobody x; HELLO 2 SETNAME; GET nothing"],
    ["AUTH with no password set", "AUTH x; AUTH default x; AUTH nobody x; AUTH a b c"],
    ["names", "CLIENT GETNAME; CLIENT SETNAME n; CLIENT GETNAME; CLIENT SETNAME é; RESET; CLIENT GETNAME"],
    [
      "split commands",
      "MSET s1 1 s2 2 s3 3 s4 4 s5 5; MGET s5 no s1 s1 s3; EXISTS s1 s1 s2 no; TOUCH s1 s4; DEL s1 s1 s2; UNLINK s3 s4 s5 no",
    ],
    ["a server's own errors", "LPUSH l x; GET l; INCR l; MGET l no; SET x 1 EX 0; EVAL x 5; ZUNION 0 a; DEL l"],
    ["QUIT", "SET q 1; QUIT; SET q 2"],
    ["COMMAND", "COMMAND COUNT; COMMAND INFO get nosuch; COMMAND GETKEYS MSET a 1 b 2"],
  ])("for %s", async (_, commands) => {
    expect(await expectAsRedis(script(commands))).not.toBe("");
  });

  test.each([
    "*0\r\n*-1\r\n\r\nPING\r\n",
    "PING\r\n*1\r\n:1\r\nPING\r\n",
    "*x\r\n",
    "*1\r\n$-5\r\n",
    'SET i "a b\\x00\\n"\nGET i\r\n',
    "ECHO 'it\\'s'\r\n  ECHO\t\"\"  \r\n",
    'ECHO "open\r\n',
    'ECHO "a"b\r\n',
    "*2\r\n$7\r\nno\r\nsuc\r\n$4\r\n\r\n+\xff\r\n",
  ])("for %j", async (text) => {
    expect(await expectAsRedis(Buffer.from(text, "latin1"))).not.toBe("");
  });

  test("for random inline quoting", async () => {
    const piece = fc.constantFrom(" ", "\t", '"', "'", "\\", "a", "x", "4", "n", "\\x4f", "\v");
    const lines = fc.array(piece, { maxLength: 8 }).map((pieces) => `ECHO ${pieces.join("")}\r\n`);
    await fc.assert(
      fc.asyncProperty(lines, async (line) => void (await expectAsRedis(line))),
      { seed: 7, numRuns: 150 },
    );
  });
});

test("RESP2 and RESP3 clients each get their own protocol", async () => {
  const [two, three] = [await pool.raw(2), await pool.raw(2)];
  expect(await three.call("HELLO", 3)).toMatchObject({ server: "redis", proto: 3, mode: "standalone", role: "master" });
  await two.call("HSET", "h", "f", "v");
  expect(String(await two.callRaw("HGETALL", "h"))).toBe("*2\r\n$1\r\nf\r\n$1\r\nv\r\n");
  expect(String(await three.callRaw("HGETALL", "h"))).toBe("%1\r\n$1\r\nf\r\n$1\r\nv\r\n");
  expect(String(await three.callRaw("MGET", pool.keyOn("a", "no"), pool.keyOn("b", "no")))).toBe("*2\r\n_\r\n_\r\n");
  expect(await three.call("RESET")).toBe("RESET");
  expect(String(await three.callRaw("GET", "nothing"))).toBe("$-1\r\n");
});

test("a change of protocol inside a pipeline keeps the order on a key", async () => {
  const client = await pool.raw();
  const commands = Array.from({ length: 300 }, (_, index) =>
    index % 10 === 9 ? ["HELLO", 2 + (index % 20 > 9 ? 0 : 1)] : ["INCR", "flip"],
  );
  const counts = (await client.pipeline(commands)).filter((reply) => typeof reply === "number");
  expect(counts).toEqual(Array.from({ length: 270 }, (_, index) => index + 1));
});

test("each client keeps its own id, name and library", async () => {
  const clients = [await pool.raw(), await pool.raw()];
  for (const [index, client] of clients.entries()) {
    await client.pipeline([
      ["CLIENT", "SETNAME", `name${index}`],
      ["CLIENT", "SETINFO", "LIB-NAME", `lib${index}`],
    ]);
  }
  for (const [index, client] of clients.entries()) {
    expect(await client.call("CLIENT", "GETNAME")).toBe(`name${index}`);
    expect(await client.call("CLIENT", "INFO")).toContain(`lib-name=lib${index} `);
  }
  expect(await clients[0].call("CLIENT", "ID")).not.toBe(await clients[1].call("CLIENT", "ID"));
});

test("binary keys and values survive frames that arrive a byte at a time", async () => {
  const client = await pool.raw();
  const key = Buffer.from([0, 13, 10, 255, 36, 42]);
  const value = Buffer.from(Array.from({ length: 256 }, (_, index) => index));
  for (const byte of Buffer.concat([
    encode(["SET", key, value]),
    Buffer.from("PING\r\n"),
    encode(["MGET", key, "a1", "a2"]),
  ])) {
    client.write(Buffer.from([byte]));
    await nextTurn();
  }
  expect([await client.next(), await client.next()]).toEqual(["OK", "PONG"]);
  expect(await client.nextRaw()).toEqual(
    Buffer.concat([Buffer.from("*3\r\n$256\r\n"), value, Buffer.from("\r\n$-1\r\n$-1\r\n")]),
  );
});

test("values of every size come back whole and in order from all servers", async () => {
  const client = await pool.raw();
  const sizes = [0, 1, 48, 49, 4095, 4097, 40_000, 262_144, 524_289, 2_097_153, 9_000_000, 3, 70_000, 5];
  const values = sizes.map((size, index) => Buffer.alloc(size, `${index}-abcdefghijk`));
  const keys = values.map((_, index) => pool.keyOn("dcba"[index % 4], `size${index}:`));
  await client.pipeline(keys.map((key, index) => ["SET", key, values[index]]));
  const replies = await client.pipeline([...keys.map((key) => ["GET", key]), ["MGET", ...keys]]);
  const wrong = replies.flat().filter((reply, index) => reply !== values[index % values.length].toString());
  expect([replies.flat().length, wrong.length]).toEqual([2 * keys.length, 0]);
});

test("a client that closes its writing side still gets every reply", async () => {
  const client = await pool.raw();
  client.write(Buffer.concat(Array.from({ length: 5000 }, (_, index) => encode(["INCR", `half${index % 7}`]))));
  await client.end();
  expect(client.unread.map((frame) => frame.value)).toEqual(
    Array.from({ length: 5000 }, (_, index) => Math.floor(index / 7) + 1),
  );
});

test("the commands of a client that writes and leaves at once are all run", async () => {
  const client = await pool.raw();
  client.socket.write(Buffer.concat(Array.from({ length: 1000 }, () => encode(["INCR", "parting"]))), () =>
    client.destroy(),
  );
  const reader = await pool.raw();
  await expect.poll(() => reader.call("GET", "parting")).toBe("1000");
});

test("a split command sends one command to each server", async () => {
  await Promise.all(pool.servers.map((server) => server.call("CONFIG", "RESETSTAT")));
  await (await pool.raw()).call("MGET", ...Array.from({ length: 100 }, (_, index) => `many${index}`));
  for (const server of pool.servers)
    expect(await server.call("INFO", "commandstats")).toContain("cmdstat_mget:calls=1,");
});

test("a server's own error reaches the client through a split command", async () => {
  const own = await startPool({ servers: 2 });
  await own.servers[1].call("CONFIG", "SET", "maxmemory", 1);
  expect(await (await own.raw()).call("MSET", own.keyOn("a"), 1, own.keyOn("b"), 2)).toEqual({
    error: expect.stringMatching(/^OOM command not allowed/),
  });
});
