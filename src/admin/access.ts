import type { IncomingHttpHeaders } from "node:http";
import { isIP } from "node:net";
import { hostname } from "node:os";
import { isLoopback } from "../config/address.js";
import type { Address } from "../config/model.js";
import { type Access, HttpError } from "./http.js";
import type { AdminToken } from "./token.js";

const PROXY_HEADERS = ["forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip"];

function parseUrl(text: string): URL | undefined {
  return URL.canParse(text) ? new URL(text) : undefined;
}

/** Browsers set both headers themselves; the first stays true behind a reverse proxy that rewrites Host. */
function isCrossOrigin({ "sec-fetch-site": site, origin, host }: IncomingHttpHeaders): boolean {
  if (site === "same-origin") return false;
  if (site !== undefined && site !== "none") return true;
  return origin !== undefined && (host === undefined || parseUrl(origin)?.host !== host.toLowerCase());
}

/**
 * A page can point its own DNS name at loopback and so become "same-origin", but it cannot hide that name from
 * the Host header. No page controls an address, `localhost`, the configured name or this machine's.
 */
function isOwnName(host: string | undefined, address: Address): boolean {
  if (host === undefined || address.startsWith("/")) return true;
  const name = parseUrl(`http://${host}`)?.hostname;
  if (name === undefined) return false;
  const own = ["localhost", hostname().toLowerCase(), parseUrl(`http://${address}`)?.hostname];
  return own.includes(name) || isIP(name.replace(/^\[|\]$/g, "")) !== 0;
}

/** Why this request needs the token, if it does. */
function tokenReason(access: Access, headers: IncomingHttpHeaders, address: Address): string | undefined {
  if (access === "change") return "a change needs the admin token";
  const local = isLoopback(address);
  if (local && !isOwnName(headers.host, address)) {
    return "reaching a loopback listener under another host name needs the admin token";
  }
  if (access === "keys" && (!local || PROXY_HEADERS.some((name) => name in headers))) {
    return "reading key names beyond loopback needs the admin token";
  }
  return undefined;
}

/** Throws unless a request with these headers may use a route of the listener at `address`. */
export function checkAccess(access: Access, headers: IncomingHttpHeaders, address: Address, token: AdminToken): void {
  if (access === "open") return;
  if (isCrossOrigin(headers)) {
    throw new HttpError(403, "a page on another origin may not use the admin API: open the dashboard on this listener");
  }
  const reason = tokenReason(access, headers, address);
  if (reason === undefined) return;
  const presented = headers.authorization?.match(/^Bearer +(.+)$/i)?.[1];
  // Node reads header bytes as latin1; this gives back the bytes that were sent.
  if (presented !== undefined && token.accepts(Buffer.from(presented, "latin1"))) return;
  const cause = presented === undefined ? reason : `${reason}, and the one sent is wrong`;
  throw new HttpError(401, `${cause}: ${token.remedy}`, { "www-authenticate": 'Bearer realm="keyloom"' });
}
