import type { IncomingMessage, ServerResponse } from "node:http";

const MAX_BODY_BYTES = 64 * 1024;

/** No script, style or request but the listener's own, no framing, and no embedding by another origin. */
const SAFETY_HEADERS = {
  "cache-control": "no-store",
  "content-security-policy":
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "no-referrer",
  "x-content-type-options": "nosniff",
};

export class HttpError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(message);
  }
}

export interface Answer {
  status?: number;
  type: string;
  body: string | Buffer;
  headers?: Record<string, string>;
}

export interface Call {
  /** From the path. */
  params: Record<string, string>;
  query: URLSearchParams;
  body: unknown;
}

/**
 * Who may call. `open`: anyone, since the answer says nothing of the fleet. `figures`: anyone but a page of
 * another origin. `keys`: beyond loopback, only with the token. `change`: only with the token.
 */
export type Access = "open" | "figures" | "keys" | "change";

export interface Route {
  method: "GET" | "POST";
  /** A part that starts with a colon is a parameter. */
  path: string;
  access: Access;
  answer(call: Call): Answer | Promise<Answer>;
}

export function json(value: unknown): Answer {
  return { type: "application/json; charset=utf-8", body: `${JSON.stringify(value ?? null)}\n` };
}

export function send(response: ServerResponse, { status = 200, type, body, headers }: Answer): void {
  const own = { "content-type": type, "content-length": Buffer.byteLength(body) };
  response.writeHead(status, { ...SAFETY_HEADERS, ...own, ...headers }).end(body);
}

function match(pattern: string, path: string): Call["params"] | undefined {
  const [wanted, given] = [pattern.split("/"), path.split("/")];
  const fits = wanted.length === given.length && wanted.every((part, at) => part[0] === ":" || part === given[at]);
  if (!fits) return undefined;
  try {
    const params = wanted.flatMap((part, at) =>
      part[0] === ":" ? [[part.slice(1), decodeURIComponent(given[at])]] : [],
    );
    return Object.fromEntries(params);
  } catch {
    throw new HttpError(400, "the path has a broken percent escape: write a literal % as %25");
  }
}

export function findRoute(routes: Route[], method: string, path: string): { route: Route; params: Call["params"] } {
  const matches = routes.flatMap((route) => {
    const params = match(route.path, path);
    return params ? [{ route, params }] : [];
  });
  if (matches.length === 0) throw new HttpError(404, `nothing is at ${path}: try /, /metrics or /api/status`);
  const found = matches.find(({ route }) => route.method === (method === "HEAD" ? "GET" : method));
  if (found !== undefined) return found;
  const allow = matches.map(({ route }) => route.method).join(", ");
  throw new HttpError(405, `${path} takes ${allow}, not ${method}`, { allow });
}

/** Undefined for an empty body. */
export async function readJson(request: IncomingMessage): Promise<unknown> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    size += chunk.length;
    if (size > MAX_BODY_BYTES) {
      throw new HttpError(413, `the request body is over ${MAX_BODY_BYTES} bytes`, { connection: "close" });
    }
    chunks.push(chunk);
  }
  try {
    return size === 0 ? undefined : JSON.parse(Buffer.concat(chunks).toString());
  } catch {
    throw new HttpError(400, "the request body is not JSON: send an object, or no body");
  }
}
