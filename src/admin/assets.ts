import { readdirSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { extname, join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Route } from "./http.js";

const DASHBOARD = fileURLToPath(new URL("dashboard", import.meta.url));
const TYPES: Record<string, string> = {
  ".html": "text/html",
  ".css": "text/css",
  ".js": "text/javascript",
  ".svg": "image/svg+xml",
};

/** One route for each file of the dashboard: no path from a request ever reaches the file system. */
export function assetRoutes(): Route[] {
  const { resolve } = createRequire(import.meta.url);
  const files = [
    ...readdirSync(DASHBOARD).map((name) => [name === "index.html" ? "/" : `/assets/${name}`, join(DASHBOARD, name)]),
    ["/assets/uplot.js", resolve("uplot/dist/uPlot.esm.js")],
    ["/assets/uplot.css", resolve("uplot/dist/uPlot.min.css")],
  ];
  return files
    .filter(([, file]) => extname(file) in TYPES)
    .map(([path, file]) => ({
      method: "GET",
      path,
      access: "open",
      answer: async () => ({ type: `${TYPES[extname(file)]}; charset=utf-8`, body: await readFile(file) }),
    }));
}
