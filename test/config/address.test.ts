import { resolve } from "node:path";
import { expect, test } from "vitest";
import { formatAddress, isLoopback, netAddress, parseListen, parseServer } from "../../src/config/address.js";

test.each([
  ["db.test:6379", { name: "db.test:6379", address: "db.test:6379", weight: 1 }],
  [" db_1:6379:3   a ", { name: "a", address: "db_1:6379", weight: 3 }],
  ["[::1]:6379", { name: "[::1]:6379", address: "[::1]:6379", weight: 1 }],
  ["[::1]:6379:2 six", { name: "six", address: "[::1]:6379", weight: 2 }],
  ["/run/r.sock:2 s", { name: "s", address: "/run/r.sock", weight: 2 }],
  ["unix:///run/r.sock s", { name: "s", address: "/run/r.sock", weight: 1 }],
  ["./r.sock s", { name: "s", address: resolve("r.sock"), weight: 1 }],
  ["redis://db.test/0", { name: "db.test:6379", address: "db.test:6379", weight: 1 }],
  ["redis://:1:2@db.test:1", { name: "db.test:1", address: "db.test:1", weight: 1, password: "1:2" }],
  [
    "rediss://me:p%20@/w@db.test:1:4 t",
    { name: "t", address: "db.test:1", weight: 4, username: "me", password: "p @/w", tls: true },
  ],
])("the server %j is understood", (text, server) => {
  expect(parseServer(text)).toEqual(server);
});

test.each([
  ["db.test", /not host:port/],
  ["::1:6379", /\[ipv6\]:port/],
  ["db.test:70000", /out of range/],
  ["db.test:0", /out of range/],
  ["db.test:1:0", /weight of db.test:1 is 0/],
  ["db.test:1:1.5", /whole number/],
  ["db.test:1:1 two words", /no space/],
  [`/${"x".repeat(120)}`, /longer than/],
  ["http://:hunter2@db.test", /not a Redis URL/],
  ["redis://:hunter2@db.test/3", /redis_db/],
  ["redis://:hunter2%@db.test", /%25/],
  ["redis://:hunter2@db.test:99999", /out of range/],
  ["redis://:hunter2 x@db.test:1", /no space/],
  ["redis://me:hunter2", /not an address/],
  ["me:hunter2@db.test:1", /not an address/],
  ["db.test:1,password=hunter2", /not an address/],
])("the server %j is refused with its cause and without its password", (text, cause) => {
  expect(() => parseServer(text)).toThrow(cause);
  expect(() => parseServer(text)).not.toThrow(/hunter2/);
});

test("a listener is a port on loopback, an address, or a socket with a mode", () => {
  expect(["0", "[::]:1", "/run/my proxy.sock", "/run/k.sock 0660"].map((text) => parseListen(text))).toEqual([
    { address: "127.0.0.1:0" },
    { address: "[::]:1" },
    { address: "/run/my proxy.sock" },
    { address: "/run/k.sock", mode: 0o660 },
  ]);
  expect(() => parseListen("/run/k.sock 999")).toThrow(/octal/);
});

test("an address converts to and from the options of node:net", () => {
  expect(netAddress(formatAddress("::1", 7))).toEqual({ host: "::1", port: 7 });
  expect(netAddress(formatAddress("db.test", 7))).toEqual({ host: "db.test", port: 7 });
  expect(netAddress("/run/a:1")).toEqual({ path: "/run/a:1" });
});

test("only addresses that no other machine can reach count as loopback", () => {
  const local = ["127.0.0.1:1", "127.9.9.9:1", "[::1]:1", "[::ffff:127.0.0.1]:1", "localhost:1", "/run/k.sock"];
  const open = ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "127.0.0.1.test:1", "localhost.test:1"];
  expect([...local, ...open].filter(isLoopback)).toEqual(local);
});
