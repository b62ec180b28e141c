import { chmodSync, existsSync, readFileSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { checkAccess } from "../../src/admin/access.js";
import { AdminToken, findToken, tokenFiles } from "../../src/admin/token.js";
import { tempDir } from "../support/cleanup.js";
import { bearer, startAdminPool, TOKEN } from "./support.js";

describe("a loopback listener with a token", () => {
  let pool: Awaited<ReturnType<typeof startAdminPool>>;
  beforeAll(async () => {
    pool = await startAdminPool({ servers: 1 });
  });
  /** 400 is the answer to a change that was let in, since its body is empty. */
  const statuses = async (headers) => ({
    figures: (await pool.get("/api/status", headers)).status,
    keys: (await pool.get("/api/hotkeys", headers)).status,
    change: (await pool.post("/api/rejoin", {}, headers)).status,
  });

  test.each([
    ["no token", {}, [200, 200, 401]],
    ["a wrong token", bearer("guess"), [200, 200, 401]],
    ["the token", bearer(), [200, 200, 400]],
    ["the name localhost", { host: "localhost:1" }, [200, 200, 401]],
    ["a rebound host name", { host: "localhost.example", "sec-fetch-site": "same-origin" }, [401, 401, 401]],
    ["another host name and the token", { host: "keyloom.example", ...bearer() }, [200, 200, 400]],
    ["a reverse proxy's header", { "x-forwarded-for": "192.0.2.1" }, [200, 401, 401]],
    ["another origin", { origin: "http://127.0.0.1:1", ...bearer() }, [403, 403, 403]],
    ["an opaque origin", { origin: "null", ...bearer() }, [403, 403, 403]],
    ["a page on another port", { "sec-fetch-site": "same-site", ...bearer() }, [403, 403, 403]],
  ])("answers a request with %s", async (_, headers, [figures, keys, change]) => {
    expect(await statuses(headers)).toEqual({ figures, keys, change });
    expect((await pool.get("/healthz", headers)).status).toBe(200);
  });

  test("grants no other origin anything, and never repeats the token", async () => {
    const refusal = await pool.post("/api/reload", undefined, {});
    expect(refusal.json.error).toContain("Authorization: Bearer");
    expect(refusal.text + JSON.stringify(pool.logs) + (await pool.get("/api/status")).text).not.toContain(TOKEN);
    const { headers } = await pool.get("/", { origin: "http://127.0.0.1:1" });
    expect(headers["access-control-allow-origin"]).toBeUndefined();
    expect(headers["content-security-policy"]).toContain("frame-ancestors 'none'");
  });
});

test("beyond loopback, key names need the token and figures do not", () => {
  const token = new AdminToken({ config: { admin: { token: TOKEN } } }, "0.0.0.0:7380");
  const check = (access, headers) => () =>
    checkAccess(access, { host: "proxy:7380", ...headers }, "0.0.0.0:7380", token);
  expect(check("figures", {})).not.toThrow();
  expect(check("keys", {})).toThrow("reading key names beyond loopback needs the admin token");
  expect(check("keys", { host: "127.0.0.1:7380" })).toThrow("needs the admin token");
  expect(check("keys", bearer())).not.toThrow();
});

test("with no token configured, one is generated into a private file for as long as the proxy runs", async () => {
  const top = { state_file: join(tempDir(), "state.json") };
  const { post, proxy, logs, adminPort } = await startAdminPool({ servers: 1, admin: { token: undefined }, top });
  const [file] = tokenFiles(top, `127.0.0.1:${adminPort}`);
  const token = readFileSync(file, "utf8");
  expect(statSync(file).mode & 0o777).toBe(0o600);
  expect(await post("/api/rejoin", {}, {})).toMatchObject({
    status: 401,
    json: { error: expect.stringContaining("set admin.token") },
  });
  expect((await post("/api/rejoin", {}, bearer(token))).status).toBe(400);
  expect(JSON.stringify(logs)).toContain(file);
  expect(JSON.stringify(logs)).not.toContain(token);
  await proxy.close();
  expect(existsSync(file)).toBe(false);
});

test("a link in the token file's place is neither read nor written through, and a public file is not trusted", () => {
  const directory = tempDir();
  const address = join(directory, "admin.sock");
  const config = { admin: { listen: { address } } };
  const [[file], other] = [tokenFiles(config, address), join(directory, "other")];
  writeFileSync(other, "a".repeat(64), { mode: 0o600 });
  symlinkSync(other, file);
  expect(findToken(config)).toBeUndefined();

  const token = new AdminToken({ config, logger: { info() {} } }, address);
  token.publish();
  expect(readFileSync(other, "utf8")).toBe("a".repeat(64));
  expect(token.accepts(Buffer.from(findToken(config)))).toBe(true);
  chmodSync(file, 0o644);
  expect(findToken(config)).toBeUndefined();
});
