import fc from "fast-check";
import Parser from "redis-parser";
import { describe, expect, test } from "vitest";
import { INCOMPLETE, ProtocolError } from "../../src/resp/bytes.js";
import { ReplyScanner } from "../../src/resp/reply-scanner.js";
import { RequestScanner } from "../../src/resp/request-scanner.js";
import { encode } from "../support/resp.js";

const RUNS = { seed: 20_260_101, numRuns: 150 };
const LIMITS = { max_bulk: 1024, max_args: 100, max_inline: 100, max_request_buffer: 1 << 20 };

const bytes = fc.array(fc.constantFrom(0, 10, 13, 36, 42, 45, 48, 49, 97, 255), { maxLength: 24 }).map(Buffer.from);
const line = fc.stringMatching(/^[a-z$* ]{0,12}$/);
const frame = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const counted = (type, value) => frame(`${type}${value.length}\r\n`, value, "\r\n");

const scalars2 = [
  line.map((text) => frame(`+${text}\r\n`)),
  line.map((text) => frame(`-${text}\r\n`)),
  fc.integer().map((value) => frame(`:${value}\r\n`)),
  bytes.map((value) => counted("$", value)),
  fc.constantFrom("$-1\r\n", "*-1\r\n").map(frame),
];
const scalars3 = [
  fc.constantFrom("_\r\n", "#t\r\n", ",-1.5e3\r\n", ",inf\r\n", "(12345678901234567890123\r\n").map(frame),
  fc.tuple(fc.constantFrom("=", "!"), bytes).map(([type, value]) => counted(type, value)),
];

function replies(scalars, types) {
  return fc.letrec((tie) => ({
    reply: fc.oneof({ maxDepth: 3 }, ...scalars, tie("aggregate"), tie("aggregate")),
    aggregate: fc
      .tuple(fc.constantFrom(...types), fc.array(tie("reply"), { maxLength: 3 }), tie("reply"))
      .map(([type, items, described]) => {
        const body = "%|".includes(type) ? [...items, ...items] : items;
        return frame(`${type}${items.length}\r\n`, ...body, type === "|" ? described : "");
      }),
  })).reply;
}

/** Where each frame ends according to redis-parser, which is fed one byte at a time. */
function endsByParser(stream, values = []) {
  const ends = [];
  let fed = 0;
  const note = (value) => {
    ends.push(fed);
    values.push(value);
  };
  const parser = new Parser({ returnReply: note, returnError: note, returnBuffers: true });
  while (fed < stream.length) parser.execute(Buffer.from(stream.subarray(fed, ++fed)));
  return ends;
}

/** Scans a stream that arrives in pieces, each time from a fresh copy at another offset, as an inbox would. */
function endsByScanner(scan, stream, cuts) {
  const ends = [];
  let done = 0;
  for (const cut of [...cuts, stream.length]) {
    while (done < cut) {
      const shift = cut % 5;
      const copy = frame("\r\n$*\n".slice(0, shift), stream.subarray(done, cut), "\r\n0\r\n");
      const length = scan(copy, shift, shift + cut - done);
      if (length === INCOMPLETE) break;
      done += length;
      ends.push(done);
    }
  }
  return ends;
}

/** No cut, each single cut, and a cut after every byte. */
function everySplit(stream) {
  const points = Array.from({ length: stream.length }, (_, index) => index);
  return [[], ...points.map((point) => [point]), points];
}

describe("the reply scanner", () => {
  const endsOf = (stream, cuts) => {
    const scanner = new ReplyScanner(16);
    return endsByScanner((...range) => scanner.scan(...range), stream, cuts);
  };

  test("ends RESP2 replies where redis-parser does, however they are split", () => {
    const property = fc.property(fc.array(replies(scalars2, ["*"]), { maxLength: 4 }), (frames) => {
      const stream = Buffer.concat(frames);
      const expected = endsByParser(stream).join();
      expect(everySplit(stream).filter((cuts) => endsOf(stream, cuts).join() !== expected)).toEqual([]);
    });
    fc.assert(property, RUNS);
  });

  test("ends RESP3 replies where they were built to end, attributes included", () => {
    const any = replies([...scalars2, ...scalars3], ["*", "%", "~", ">", "|"]);
    const property = fc.property(fc.array(any, { maxLength: 3 }), (frames) => {
      const stream = Buffer.concat(frames);
      const expected = frames.map((_, index) => Buffer.concat(frames.slice(0, index + 1)).length).join();
      expect(everySplit(stream).filter((cuts) => endsOf(stream, cuts).join() !== expected)).toEqual([]);
    });
    fc.assert(property, RUNS);
  });

  test("counts depth, not breadth, against the nesting limit", () => {
    const isTooDeep = (text) => {
      const scanner = new ReplyScanner(3);
      expect(scanner.scan(frame(text), 0, text.length)).toBe(text.length);
      return scanner.tooDeep;
    };
    expect(isTooDeep(`*50\r\n${"*1\r\n*1\r\n:1\r\n".repeat(50)}`)).toBe(false);
    expect(isTooDeep("*1\r\n*1\r\n*1\r\n*1\r\n:1\r\n")).toBe(true);
    expect(isTooDeep(`${"*2\r\n".repeat(100_000)}${":1\r\n".repeat(100_001)}`)).toBe(true);
  });

  test.each(["HTTP/1.1 400\r\n", "$x\r\n", "$999999999999\r\n", "?3\r\n"])("refuses %j", (text) => {
    expect(() => new ReplyScanner(4).scan(frame(text), 0, text.length)).toThrow(ProtocolError);
  });
});

describe("the request scanner", () => {
  test("finds the frames and arguments that redis-parser does, however they are split", () => {
    const commands = fc.array(fc.array(bytes, { minLength: 1, maxLength: 40 }), { maxLength: 2 });
    const property = fc.property(commands, (all) => {
      const stream = Buffer.concat(all.map(encode));
      const values = [];
      const expected = JSON.stringify([
        endsByParser(stream, values),
        values.map((args) => args.map((arg) => arg.toString("hex"))),
      ]);
      for (const cuts of everySplit(stream)) {
        const scanner = new RequestScanner();
        const found = [];
        const scan = (copy, start, end) => {
          const length = scanner.scan(copy, start, end, LIMITS);
          const arg = (_, index) =>
            copy.toString("hex", start + scanner.bounds[2 * index], start + scanner.bounds[2 * index + 1]);
          if (length !== INCOMPLETE) found.push(Array.from({ length: scanner.argc }, arg));
          return length;
        };
        const actual = JSON.stringify([endsByScanner(scan, stream, cuts), found]);
        if (actual !== expected) expect(actual).toBe(expected);
      }
      expect(values).toHaveLength(all.length);
    });
    fc.assert(property, RUNS);
  });

  test.each([
    ["*01\r\n", "invalid multibulk length"],
    ["*+1\r\n", "invalid multibulk length"],
    ["*\r\n", "invalid multibulk length"],
    ["*101\r\n", "limits.max_args (100)"],
    ["*1\r\n:1\r\n", "expected '$', got ':'"],
    ["*1\r\n*1\r\n", "expected '$', got '*'"],
    ["*1\r\n$-1\r\n", "invalid bulk length"],
    ["*1\r\n$01\r\na\r\n", "invalid bulk length"],
    ["*1\r\n$1\rxa\r\n", "invalid bulk length"],
    [`*1\r\n$${"1".repeat(30)}`, "invalid bulk length"],
    ["*1\r\n$1025\r\n", "limits.max_bulk (1024)"],
    ["*1\r\n$1\r\nabc", "does not end in CRLF"],
  ])("refuses %j", (text, cause) => {
    expect(() => new RequestScanner().scan(frame(text), 0, text.length, LIMITS)).toThrow(cause);
  });
});
