/** Runs a plugin's code. Rejects if that throws, or takes longer than `timeout`. */
export async function bounded<T>(timeout: number, call: (abort: AbortController) => T | Promise<T>): Promise<T> {
  const abort = new AbortController();
  const result = call(abort);
  if (typeof (result as Partial<Promise<T>> | undefined)?.then !== "function") return result;
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => {
      const reason = new Error(`it did not finish within ${timeout} ms`);
      reject(reason);
      abort.abort(reason);
    }, timeout);
  });
  return Promise.race([result, late]).finally(() => clearTimeout(timer));
}

/** A plugin may throw anything, even what cannot be made a string. */
export function causeOf(thrown: unknown): string {
  if (thrown instanceof Error) return thrown.message;
  return typeof thrown === "string" ? thrown : "it threw something that is not an Error";
}
