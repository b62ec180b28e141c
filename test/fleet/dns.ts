import { createSocket } from "node:dgram";
import { cleanup } from "../support/cleanup.js";

const [A, SRV] = [1, 33];
const NO_SUCH_NAME = 3;

const words = (...values) => Buffer.from(values.flatMap((value) => [value >> 8, value & 0xff]));
const labels = (name) =>
  Buffer.concat([...name.split("."), ""].map((label) => Buffer.from([label.length, ...Buffer.from(label)])));

/** A DNS server on loopback. `records` maps a name to IPv4 addresses, or to `{ target, port, weight }` entries. */
export async function startDns() {
  const socket = createSocket("udp4");
  const dns = { address: "", records: {} };
  socket.on("message", (query, from) => {
    const parts = [];
    let at = 12;
    for (; query[at] > 0; at += query[at] + 1) parts.push(query.toString("latin1", at + 1, at + 1 + query[at]));
    const type = query.readUInt16BE(at + 1);
    const records = dns.records[parts.join(".").toLowerCase()];
    const answers = (records ?? [])
      .filter((record) => type === (record.target ? SRV : A))
      .map((record) => {
        const data = record.target
          ? Buffer.concat([words(0, record.weight ?? 0, record.port), labels(record.target)])
          : Buffer.from(record.split(".").map(Number));
        return Buffer.concat([words(0xc00c, type, 1, 0, 0, data.length), data]);
      });
    const head = words(query.readUInt16BE(0), 0x8180 | (records ? 0 : NO_SUCH_NAME), 1, answers.length, 0, 0);
    socket.send(Buffer.concat([head, query.subarray(12, at + 5), ...answers]), from.port, from.address);
  });
  await new Promise((resolve) => socket.bind(0, "127.0.0.1", resolve));
  cleanup(() => socket.close());
  dns.address = `127.0.0.1:${socket.address().port}`;
  return dns;
}
