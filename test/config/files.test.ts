// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are references to variables in config files
import { expect, test } from "vitest";
import { parse } from "yaml";
import { load, loadPool, refusal, withPool } from "./support.js";

const clean = withPool("timeout: 400", "preconnect: true", "hash: md5", "hash_tag: '{}'", "key_prefix: café");
const utf16 = (text) => Buffer.from(text, "utf16le");

test.each([
  ["a byte-order mark", `\ufeff${clean}`],
  ["UTF-16 LE", utf16(`\ufeff${clean}`)],
  ["UTF-16 BE", utf16(`\ufeff${clean}`).swap16()],
  ["UTF-16 and no mark", utf16(clean)],
  ["CRLF", clean.replaceAll("\n", "\r\n")],
  ["CR", clean.replaceAll("\n", "\r")],
  ["spaces at line ends", clean.replaceAll("\n", " \t\n")],
  ["yes", clean.replace("true", "yes")],
  ["a quoted True", clean.replace("true", '"True"')],
  ["quoted numbers with spaces", clean.replace("400", '" 400 "').replace("7379", '"7379 "').replace("md5", '" MD5"')],
  ["an unquoted tag", clean.replace("'{}'", "{}")],
  ["a Latin-1 comment", Buffer.concat([Buffer.from("# café\n", "latin1"), Buffer.from(clean)])],
  ["a merge", clean.replace("timeout: 400", "<<: { timeout: 400, hash: crc32 }")],
  ["JSON syntax", JSON.stringify({ $schema: "keyloom.schema.json", ...parse(clean) }, null, "\t")],
])("a file with %s reads like a clean one", (_, content) => {
  expect(load(content)).toEqual(load(clean));
});

test.each([
  ["Latin-1 text", Buffer.from(clean, "latin1"), /:10: .*not UTF-8/],
  ["tabs", clean.replace("    timeout", "\ttimeout"), /:6: .*tab/],
  ["a no-break space after a key", clean.replace("timeout: ", "timeout:\u00a0"), /:6: .*no-break/],
  ["a no-break space in an indent", clean.replace("    timeout", "    \u00a0timeout"), /:6: .*no-break/],
  ["two documents", `${clean}---\n${clean}`, /:11: .*second YAML document/],
])("a file with %s is refused with the cause", (_, content, cause) => {
  expect(refusal(content)).toMatch(cause);
});

test.each(["007", "1e3", "0x1F", "1.50", "12345678901234567890123", "True", "no", "a#b$c\\d'e\"", "pä ss", "${"])(
  "the unquoted password %s keeps its text",
  (password) => {
    expect(loadPool(`redis_auth: ${password}`).redis_auth).toBe(password);
  },
);

test("IPv6 addresses need no quotes", () => {
  const pool = loadPool("listen: [::1]:7379", "servers: [[::1]:6380:2 a]");
  expect(pool).toMatchObject({ listen: { address: "[::1]:7379" }, servers: [{ address: "[::1]:6380", weight: 2 }] });
});

test("variables fill any value, and their text is never read as YAML or expanded again", () => {
  const secret = "007 #: '${PORT}\n";
  const settings = ["users: { al: ${PW} }", "listen: 127.0.0.1:${PORT}", "timeout: ${T:-2s}", "key_prefix: $${PW}"];
  expect(load(withPool(...settings), { PW: secret, PORT: "1" }).pools.main).toMatchObject({
    users: [{ passwords: [secret] }],
    listen: { address: "127.0.0.1:1" },
    timeout: 2000,
    key_prefix: "${PW}",
  });
});

test("a password from a variable that is unset or empty is refused", () => {
  const content = withPool("redis_auth: ${PW}");
  expect(refusal(content)).toMatch(":6: pools.main.redis_auth: the environment variable PW is not set");
  expect(refusal(content, { PW: "" })).toMatch(":6: pools.main.redis_auth: is empty");
});

test("the shell's other forms of a variable never pass for a password", () => {
  const mandatory = withPool('redis_auth: "${PW:?must be set}"');
  expect(load(mandatory, { PW: "x" }).pools.main.redis_auth).toBe("x");
  expect(refusal(mandatory)).toMatch("the environment variable PW is empty or not set");
  expect(refusal(withPool("redis_auth: ${PW-x}"))).toMatch("only :- and :? may follow");
});
