/**
 * Loading modules makes V8 grow its heap by some 25 MB that forwarding never needs. A collection asked for through
 * the inspector, which opens no port for this, gives that back at once. Only for processes of the proxy's own.
 */
export async function compactHeap(): Promise<void> {
  if (!process.features.inspector) return;
  const session = new (await import("node:inspector/promises")).Session();
  session.connect();
  await session.post("HeapProfiler.collectGarbage");
  // Disconnecting while the answer is being delivered can deadlock.
  setImmediate(() => session.disconnect());
}
