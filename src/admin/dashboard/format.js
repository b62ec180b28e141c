/** How figures are written, in the dashboard and on the command line. A missing one is a dash. */
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const orDash = (format) => (value) => (Number.isFinite(value) ? format(value) : "-");

export const count = orDash((value) => compact.format(value < 10 ? Math.round(value * 10) / 10 : value));

export const percent = orDash((fraction) => `${(fraction * 100).toFixed(1)}%`);

export const millis = orDash((value) =>
  value >= 1000 ? `${Number((value / 1000).toPrecision(3))} s` : `${Number(value.toPrecision(value < 10 ? 2 : 3))} ms`,
);

export const bytes = orDash((value) => {
  const power = Math.min(Math.floor(Math.log2(value || 1) / 10), 3);
  return `${Math.round(value / 1024 ** power)} ${["B", "KB", "MB", "GB"][power]}`;
});

export const duration = orDash((seconds) => {
  const [size, unit] = Object.entries({ 60: "min", 3600: "h", 86400: "d" }).findLast(
    ([size]) => seconds >= 2 * size,
  ) ?? [1, "s"];
  return `${Math.floor(Math.max(seconds, 0) / size)} ${unit}`;
});

export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

export const hitRate = (counts) => percent(counts && counts.hits / (counts.hits + counts.misses));

export const commandTitle = (command) => command.replace("|", " ").toUpperCase();

/** The key of a slow command, and how many more it had. */
export const slowKeys = ({ key, keys }) => (keys > 1 ? `${key} +${keys - 1}` : (key ?? ""));
