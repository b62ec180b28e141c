import { once } from "node:events";
import { request } from "node:http";
import { text } from "node:stream/consumers";
import { type PoolOptions, startPool } from "../support/proxy.js";
import { freePort } from "../support/redis.js";

export const TOKEN = "s3cret-tökén";
export const bearer = (token = TOKEN) => ({ authorization: `Bearer ${Buffer.from(token).toString("latin1")}` });

/** Unlike fetch, this may set Host and the Sec-Fetch headers. */
export async function http(port: number, path: string, { method = "GET", headers = {}, body = "" } = {}) {
  const call = request({ host: "127.0.0.1", port, path, method, headers, agent: false }).end(Buffer.from(body));
  const [response] = await once(call, "response");
  const answer = await text(response);
  const json = answer !== "" && response.headers["content-type"].includes("json") ? JSON.parse(answer) : undefined;
  return { status: response.statusCode, headers: response.headers, text: answer, json };
}

/** Sums the series of a metric that have the given labels. */
export function sumOf(metrics: string, name: string, labels: Record<string, string> = {}): number {
  const wanted = Object.entries(labels).map(([label, value]) => `${label}=${JSON.stringify(value)}`);
  const lines = metrics.split("\n").filter((line) => line.split(/[{ ]/)[0] === `keyloom_${name}`);
  if (lines.length === 0) throw new Error(`keyloom_${name} has no series`);
  const chosen = lines.filter((line) => wanted.every((label) => line.includes(label)));
  return chosen.reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
}

/** Two real servers behind a proxy with an admin listener. */
export async function startAdminPool({ admin, top, ...options }: PoolOptions & { admin?: object } = {}) {
  const adminPort = await freePort();
  const pool = await startPool({
    servers: 2,
    ...options,
    top: { ...top, admin: { listen: `127.0.0.1:${adminPort}`, token: TOKEN, ...admin } },
  });
  return {
    ...pool,
    adminPort,
    get: (path: string, headers = {}) => http(adminPort, path, { headers }),
    post: (path: string, body?: unknown, headers: object = bearer()) =>
      http(adminPort, path, { method: "POST", headers, body: JSON.stringify(body) }),
  };
}

/** A script that keeps its server busy for ARGV[1] milliseconds. */
export const BUSY = `local function now() local t = redis.call('TIME') return t[1] * 1000 + t[2] / 1000 end
local stop = now() + ARGV[1] while now() < stop do end return 1`;
