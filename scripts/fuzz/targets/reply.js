/**
 * The reply scanner. Good RESP3 must be cut where it was joined, and good RESP2 where redis-parser cuts it. Damaged
 * input may be refused, but must give the same result however it is split.
 */
import { deepStrictEqual, ok } from "node:assert";
import Parser from "redis-parser";
import { ProtocolError } from "../../../dist/resp/bytes.js";
import { ReplyScanner } from "../../../dist/resp/reply-scanner.js";
import { anyBytes, feed, mutate, RESP_PIECES, toBuffer } from "../bytes.js";

const MAX_NESTING = 4;
const LINES = { 2: ["+OK", "-ERR no", ":-12", ":9007199254740993", "$-1", "+"], 3: ["_", "#t", ",-inf", "(12"] };

/** A reply's `text`, and its `depth` in aggregates. */
function reply(random, protocol, room) {
  if (room > 0 && random.chance(0.45)) {
    const type = protocol === 2 ? "*" : random.pick([..."*%~>|"]);
    const count = random.between(0, 3);
    const items = Array.from({ length: "%|".includes(type) ? 2 * count : count }, () =>
      reply(random, protocol, room - 1),
    );
    const described = type === "|" ? reply(random, protocol, room - 1) : { text: "", depth: 0 };
    return {
      text: `${type}${count}\r\n${items.map(({ text }) => text).join("")}${described.text}`,
      depth: Math.max(1 + Math.max(0, ...items.map(({ depth }) => depth)), described.depth),
    };
  }
  if (random.chance(0.05)) return { text: "*-1\r\n", depth: 1 };
  if (random.chance(0.5)) return { text: `${random.pick(LINES[random.between(2, protocol)])}\r\n`, depth: 0 };
  const body = anyBytes(random, 12);
  return { text: `${protocol === 2 ? "$" : random.pick([..."$=!"])}${body.length}\r\n${body}\r\n`, depth: 0 };
}

function scanAll(text, random) {
  const scanner = new ReplyScanner(MAX_NESTING);
  const tooDeep = [];
  const result = feed(text, random, ProtocolError, (bytes, start, end) => {
    const length = scanner.scan(bytes, start, end);
    if (length > 0) {
      tooDeep.push(scanner.tooDeep);
      scanner.tooDeep = false;
    }
    return length;
  });
  return { ...result, tooDeep };
}

function checkWithParser(frames) {
  let count = 0;
  const parser = new Parser({ returnReply: () => count++, returnError: () => count++ });
  for (const [index, frame] of frames.entries()) {
    parser.execute(toBuffer(frame.slice(0, -1)));
    ok(count === index, "redis-parser ends a reply sooner");
    parser.execute(toBuffer(frame.slice(-1)));
    ok(count === index + 1, "redis-parser ends a reply later");
  }
}

export function generate(random) {
  const protocol = random.between(2, 3);
  const replies = random.several(1, 4, () => reply(random, protocol, 6));
  if (random.chance(0.002)) replies.push({ text: `${"*1\r\n".repeat(1000)}:1\r\n`, depth: 1000 });
  return { protocol, replies, damaged: mutate(replies.map(({ text }) => text).join(""), random, RESP_PIECES) };
}

export function verify({ protocol, replies, damaged }, random) {
  const frames = replies.map(({ text }) => text);
  const found = scanAll(frames.join(""), random);
  // The scanner may count an attribute as a level of the value that it describes, which errs on the safe side.
  const tooDeep = replies.map(
    ({ text, depth }, index) => depth > MAX_NESTING || (text.includes("|") && found.tooDeep[index]),
  );
  deepStrictEqual(found, { frames, refused: false, tooDeep });
  if (protocol === 2) checkWithParser(found.frames);
  const result = scanAll(damaged, random);
  deepStrictEqual(scanAll(damaged, random), result);
  return !result.refused;
}
