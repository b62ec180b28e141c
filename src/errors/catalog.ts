import { error } from "../resp/encode.js";

export interface CatalogEntry {
  /** The reply's text, with each variable part as `<name>`. */
  text: string;
  when: string;
}

/** Every error reply of the proxy's own that has been defined, for the command support page. */
export const catalog: CatalogEntry[] = [];

const own = new WeakSet<Buffer>();

type Parts = Record<string, string | number>;

/** Defines an error reply. The text starts with its code, and names the thing, the cause and the remedy. */
export function proxyError(when: string, text: string): () => Buffer;
export function proxyError<P extends Parts>(when: string, text: (parts: P) => string): (parts: P) => Buffer;
export function proxyError(when: string, text: string | ((parts: Parts) => string)): (parts: Parts) => Buffer {
  const render = typeof text === "string" ? () => text : text;
  catalog.push({ when, text: render(new Proxy({}, { get: (_, name) => `<${String(name)}>` })) });
  return (parts) => {
    const reply = error(render(parts));
    own.add(reply);
    return reply;
  };
}

/** Whether this very reply was made by the proxy. */
export function isOwnError(reply: Buffer): boolean {
  return own.has(reply);
}

/** Thrown to end a command of several steps with this reply. */
export class ReplyError extends Error {
  constructor(readonly reply: Buffer) {
    super(reply.toString("utf8", 1, reply.length - 2));
  }
}

/** The reply of a ReplyError; anything else is thrown on. */
export function replyOf(thrown: unknown): Buffer {
  if (thrown instanceof ReplyError) return thrown.reply;
  throw thrown;
}
