import { closeSync, openSync, writeSync } from "node:fs";
import { destination, type Logger, pino } from "pino";

/** By twemproxy's verbosity, 0 to 11. Its default, 5, is pino's `info`. */
const LEVELS = ["fatal", "fatal", "fatal", "error", "warn", "info", "debug", "debug"];
export const [DEFAULT_VERBOSITY, MAX_VERBOSITY] = [5, 11];

/** The command's log: a file, or standard error, where a terminal gets readable lines and anything else JSON. */
export class Log {
  readonly logger: Logger;
  private fd?: number;

  private constructor(
    private verbosity: number,
    private readonly file: string | undefined,
    format: (line: string) => string,
  ) {
    this.reopen();
    const stderr = file === undefined ? destination({ fd: 2, sync: true }).on("error", () => {}) : undefined;
    const write = (line: string) => (stderr ? stderr.write(format(line)) : this.append(line));
    this.logger = pino({ level: this.level }, { write });
  }

  static async open(verbosity: number, file?: string): Promise<Log> {
    if (file !== undefined || !process.stderr.isTTY) return new Log(verbosity, file, (line) => line);
    const { prettyFactory } = await import("pino-pretty");
    const pretty = prettyFactory({
      colorize: process.stderr.hasColors(),
      hideObject: true,
      ignore: "pid,hostname",
      translateTime: "SYS:HH:MM:ss.l",
      messageFormat: ({ pool, msg, err }) => {
        const stack = (err as Error | undefined)?.stack;
        // Names come from users, and must not steer the terminal.
        return `${pool ? `[${pool}] ` : ""}${msg}${stack ? `\n${stack}` : ""}`.replace(/[^\P{Cc}\n]/gu, "?");
      },
    });
    return new Log(verbosity, undefined, pretty);
  }

  get level(): string {
    return LEVELS[this.verbosity] ?? "trace";
  }

  /** Follows a log rotation. When the file cannot be opened, the old one stays in use. */
  reopen(): void {
    if (this.file === undefined) return;
    const old = this.fd;
    try {
      this.fd = openSync(this.file, "a", 0o644);
    } catch (error) {
      throw new Error(`cannot open the log file: ${(error as Error).message}`);
    }
    if (old !== undefined) closeSync(old);
  }

  adjust(step: 1 | -1): void {
    const verbosity = Math.min(MAX_VERBOSITY, Math.max(0, this.verbosity + step));
    const tell = () => this.logger.info(`log verbosity is now ${verbosity}`);
    // Said on the louder side of the change.
    if (step < 0) tell();
    this.verbosity = verbosity;
    this.logger.level = this.level;
    if (step > 0) tell();
  }

  private append(line: string): void {
    try {
      if (this.fd !== undefined) writeSync(this.fd, line);
    } catch {
      // A full disk costs log lines, not clients.
    }
  }
}
