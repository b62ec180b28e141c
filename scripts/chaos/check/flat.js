const LEAST_SAMPLES = 16;
/** Garbage collection and idle leases make both figures wander. */
const ALLOWED_GROWTH = { megabytes: 0.05, descriptors: 0.1 };

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** The first quarter of the samples is warm-up. Compares the median of the last quarter with that of the second. */
export function checkFlat(samples) {
  if (samples.length < LEAST_SAMPLES) return [{ flat: false, detail: `${samples.length} rounds are too few to judge` }];
  const quarter = samples.length >> 2;
  return Object.entries(ALLOWED_GROWTH).map(([name, growth]) => {
    const values = samples.map((sample) => sample[name]);
    const [early, late] = [median(values.slice(quarter, 2 * quarter)), median(values.slice(-quarter))];
    return { flat: late <= early * (1 + growth), detail: `${name}: ${early} after warm-up, ${late} at the end` };
  });
}
