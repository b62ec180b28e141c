import { spawn } from "node:child_process";

const DAEMON = "KEYLOOM_DAEMON";

/** This process is the one that `daemonize` started. */
export const isDaemon = process.env[DAEMON] === "1" && process.send !== undefined;
delete process.env[DAEMON];

/** Runs the same command in a session of its own. Resolves once it is ready, or rejects with why it is not. */
export function daemonize(): Promise<void> {
  const child = spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
    detached: true,
    stdio: ["ignore", "ignore", "ignore", "ipc"],
    env: { ...process.env, [DAEMON]: "1" },
  });
  return new Promise<void>((resolve, reject) => {
    child.once("message", ({ error }: { error?: string }) => (error ? reject(new Error(error)) : resolve()));
    child.once("error", reject);
    child.once("close", (code, signal) => reject(new Error(`the daemon stopped at once (${signal ?? code})`)));
  }).finally(() => {
    if (child.connected) child.disconnect();
    child.unref();
  });
}

/** Tells the command that is waiting in `daemonize` how the start went. */
export function reportStart(error?: string): Promise<void> {
  return new Promise((resolve) => {
    if (isDaemon && process.connected) process.send?.({ error }, undefined, {}, () => resolve());
    else resolve();
  });
}
