import { defineConfig } from "vitest/config";

export default defineConfig(({ mode }) => ({
  test: {
    // The Python clients need packages of their own, so `npm run test:python` runs them apart.
    include: [mode === "python" ? "test/python/**/*.test.ts" : "test/**/*.test.ts"],
    exclude: mode === "python" ? [] : ["test/python/**"],
    setupFiles: ["test/support/setup.ts"],
    pool: "forks",
    maxWorkers: 3,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    expect: { poll: { timeout: 15_000, interval: 20 } },
  },
}));
