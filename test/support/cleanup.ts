import { onTestFinished } from "vitest";

export { tempDir } from "../../scripts/lib/children.js";

const afterFile: (() => unknown)[] = [];

/**
 * Runs `undo` after the current test or, when called from `beforeAll`, after the file; the newest runs first.
 * It cannot tell concurrent tests apart, so those start what they need in `beforeAll`.
 */
export function cleanup(undo: () => unknown): void {
  try {
    onTestFinished(async () => void (await undo()));
  } catch {
    afterFile.push(undo);
  }
}

export async function cleanUpFile(): Promise<void> {
  for (const undo of afterFile.splice(0).reverse()) await undo();
}
