import { createHash, randomBytes, timingSafeEqual } from "node:crypto";
import { closeSync, constants, fstatSync, openSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import type { Address, Config } from "../config/model.js";
import type { AdminHost } from "./host.js";

const TOKEN_BYTES = 32;
const OTHERS_BITS = 0o077;

/** Where the generated token of the listener at `address` may be, in the order tried. */
export function tokenFiles(config: Config, address: Address): string[] {
  const name = `keyloom-admin-${address.replace(/[^\w.-]/g, "_")}.token`;
  const neighbours = [config.state_file, address.startsWith("/") ? address : undefined];
  const directories = neighbours.filter((path) => path !== undefined).map(dirname);
  return [...directories, tmpdir()].map((directory) => join(directory, name));
}

/** Only a private file of a token's shape is read, so a link planted in a shared directory discloses nothing. */
function readTokenFile(file: string): string | undefined {
  let fd: number;
  try {
    fd = openSync(file, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  } catch {
    return undefined;
  }
  try {
    const stat = fstatSync(fd);
    if (!stat.isFile() || stat.mode & OTHERS_BITS || stat.size !== 2 * TOKEN_BYTES) return undefined;
    return readFileSync(fd, "latin1").match(/^[0-9a-f]+$/)?.[0];
  } finally {
    closeSync(fd);
  }
}

/** The token that a command run on the proxy's machine presents: the configured one, or the generated one. */
export function findToken(config: Config): string | undefined {
  if (config.admin === undefined) return undefined;
  return config.admin.token ?? tokenFiles(config, config.admin.listen.address).map(readTokenFile).find(Boolean);
}

const digest = (token: Buffer | string) => createHash("sha256").update(token).digest();

/** The listener's token. While the config has none, a random one is kept in a file that only this user reads. */
export class AdminToken {
  private readonly generated = randomBytes(TOKEN_BYTES).toString("hex");
  private published = false;
  private file: string | undefined;

  constructor(
    private readonly host: AdminHost,
    private readonly address: Address,
  ) {}

  /** Call once the address is ours, so that a second proxy which fails to bind it leaves the first one's file alone. */
  publish(): void {
    const { config, logger } = this.host;
    if (config.admin?.token !== undefined || this.published) return;
    this.published = true;
    let failure: unknown;
    for (const file of tokenFiles(config, this.address)) {
      try {
        rmSync(file, { force: true });
        // Exclusive creation follows no link and reuses no other user's file.
        writeFileSync(file, this.generated, { flag: "wx", mode: 0o600 });
        this.file = file;
        logger.info({ file }, "admin.token is not set, so a token was generated for this run");
        return;
      } catch (error) {
        failure = error;
      }
    }
    logger.warn({ err: failure }, "cannot store a generated admin token, so nothing can be changed: set admin.token");
  }

  accepts(presented: Buffer): boolean {
    return timingSafeEqual(digest(presented), digest(this.host.config.admin?.token ?? this.generated));
  }

  /** How a refused caller gets the token. */
  get remedy(): string {
    const send = 'send the header "Authorization: Bearer TOKEN"';
    if (this.host.config.admin?.token !== undefined) return `${send} with the value of admin.token`;
    const generated = this.file ? ", or use the generated one, whose file the proxy's log names" : "";
    return `set admin.token in the config${generated}, and ${send}`;
  }

  close(): void {
    if (this.file === undefined || readTokenFile(this.file) !== this.generated) return;
    rmSync(this.file, { force: true });
  }
}
