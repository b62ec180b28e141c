/** A loopback port, `host:port`, `[ipv6]:port`, a socket path, or what `Proxy.address` returns. */
export type Target = number | string | { host?: string; port: number } | { path: string };

export type SocketAddress = { host: string; port: number } | { path: string };

export function socketAddress(target: Target): SocketAddress {
  if (typeof target === "number") return { host: "127.0.0.1", port: target };
  if (typeof target === "object") {
    return "path" in target ? { path: target.path } : { host: target.host ?? "127.0.0.1", port: target.port };
  }
  const match = /^\[?([^/]+?)\]?:(\d+)$/.exec(target);
  return match ? { host: match[1], port: Number(match[2]) } : { path: target };
}

/** The address as a config file names it. */
export function addressText(target: Target): string {
  const address = socketAddress(target);
  if ("path" in address) return address.path;
  return `${address.host.includes(":") ? `[${address.host}]` : address.host}:${address.port}`;
}
