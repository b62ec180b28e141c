import { spawn } from "node:child_process";
import { accessSync, constants, mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";

// Exit handlers do not run after SIGKILL, and a frozen child cannot notice that its parent is gone. This small
// watchdog keeps the list of children and folders, and acts when its input closes, however this process ended.
const WATCHDOG = `
  $1 == "started" { pids[$2] = 1 }
  $1 == "ended" { delete pids[$2] }
  $1 == "folder" { folders[substr($0, 8)] = 1 }
  END {
    for (pid in pids) system("kill -9 " pid)
    for (folder in folders) system("rm -rf " folder)
  }`;
const KEPT_OUTPUT = 64 * 1024;

let watchdog;

function tellWatchdog(line) {
  if (!watchdog) {
    watchdog = spawn("awk", [WATCHDOG], { stdio: ["pipe", "ignore", "ignore"], detached: true });
    watchdog.unref();
    watchdog.stdin.unref();
  }
  watchdog.stdin.write(`${line}\n`);
}

/** A new folder that is removed when this process ends. */
export function tempDir() {
  const dir = mkdtempSync(join(tmpdir(), "keyloom-"));
  tellWatchdog(`folder '${dir.replaceAll("'", "'\\''")}'`);
  return dir;
}

/** The path of the first of these programs that is installed. */
export function which(...names) {
  const dirs = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin"];
  return names
    .flatMap((name) => dirs.map((dir) => join(dir, name)))
    .find((path) => {
      try {
        accessSync(path, constants.X_OK);
        return true;
      } catch {
        return false;
      }
    });
}

/** Starts a program that cannot outlive this process. `options` are those of `spawn`, and `cpus` for taskset. */
export function startChild(command, args, { cpus, ...options } = {}) {
  const line = [...(cpus === undefined ? [] : ["taskset", "-c", cpus]), command, ...args].map(String);
  const child = spawn(line[0], line.slice(1), options);
  let output = "";
  let ended = false;
  const keep = (text) => {
    output = (output + text).slice(-KEPT_OUTPUT);
  };
  child.stdout?.setEncoding("utf8").on("data", keep);
  child.stderr?.setEncoding("utf8").on("data", keep);
  child.on("error", (error) => keep(error.message));
  if (child.pid) tellWatchdog(`started ${child.pid}`);
  child.on("exit", () => tellWatchdog(`ended ${child.pid}`));
  const exit = new Promise((resolve) =>
    child.on("close", (code, signal) => {
      ended = true;
      resolve({ code, signal });
    }),
  );

  return {
    process: child,
    pid: child.pid,
    /** Resolves to `{ code, signal }` once all output has been read. */
    exit,
    /** The end of what it printed on both streams. */
    output: () => output,
    signal: (name) => void child.kill(name),
    async kill(signal = "SIGKILL") {
      child.kill(signal);
      return exit;
    },
    /** Waits until `condition` holds, and fails with the program's output if it ends or time runs out first. */
    async ready(condition, timeout = 30_000) {
      const deadline = Date.now() + timeout;
      while (!(await condition(output))) {
        if (ended || Date.now() > deadline) {
          child.kill("SIGKILL");
          throw new Error(`${command} ${ended ? "ended" : "timed out"} before it was ready:\n${output}`);
        }
        await new Promise((resolve) => setTimeout(resolve, 5));
      }
    },
  };
}
