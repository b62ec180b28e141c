/** One worker's figures, as plain data. */
export interface WorkerStats {
  pools: Record<string, unknown>;
}
