import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, sep } from "node:path";
import { expect, test } from "vitest";

const root = join(import.meta.dirname, "..");
const page = readFileSync(join(root, "docs/architecture.md"), "utf8");
const layers = Array.from(page.matchAll(/^\| `src\/(\w+)\/`/gm), ([, name]) => name);

test("the architecture page lists every layer", () => {
  const folders = readdirSync(join(root, "src"), { withFileTypes: true }).filter((entry) => entry.isDirectory());
  expect(layers.toSorted()).toEqual(folders.map((folder) => folder.name).sort());
});

test("imports point down the list of layers", () => {
  const rank = (file) => layers.indexOf(file.split(sep)[0]);
  const files = readdirSync(join(root, "src"), { recursive: true }).filter((file) => file.endsWith(".ts"));
  const imports = files.flatMap((file) =>
    Array.from(readFileSync(join(root, "src", file), "utf8").matchAll(/(?:from |import\()"(\.[^"]+)"/g), ([, path]) => [
      file,
      join(dirname(file), path),
    ]),
  );
  expect(imports.length).toBeGreaterThan(files.length);
  expect(imports.filter(([from, to]) => rank(to) < rank(from))).toEqual([]);
});
