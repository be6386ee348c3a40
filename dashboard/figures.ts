/** Figures short enough for a column: at most five characters, with about three digits. */

function scaled(value: number, base: number, prefixes: readonly string[]): string {
  let power = 0;
  while (power < prefixes.length - 1 && value >= 999.5 * base ** power) power++;
  const amount = value / base ** power;
  return `${Number(amount.toFixed(power > 0 && amount < 99.95 ? 1 : 0))}${prefixes[power]}`;
}

/** `512`, `16K`, `12.3M`. */
export const shortBytes = (bytes: number): string => scaled(bytes, 1024, ['', ...'KMGTP']);

/** `950`, `12.3k`. */
export const shortCount = (count: number): string => scaled(count, 1000, ['', ...'kMGT']);

/** `50µs`, `2.5ms`, `10s`. */
export function shortDuration(seconds: number): string {
  const round = (value: number): number => Number(value.toFixed(value < 9.95 ? 1 : 0));
  if (seconds < 0.0009995) return `${Math.round(seconds * 1e6)}µs`;
  return seconds < 0.9995 ? `${round(seconds * 1e3)}ms` : `${round(seconds)}s`;
}

/** `0:42`, `3:07:15`, `2d 3:07:15`. */
export function clockTime(seconds: number): string {
  const clock = new Date(seconds * 1000).toISOString().slice(11, 19);
  const days = Math.floor(seconds / 86400);
  return days > 0 ? `${days}d ${clock}` : clock.replace(/^(00:)?0?/, '');
}

/** Undefined where there is nothing to divide by. */
export function ratio(part: number, whole: number): number | undefined {
  return whole > 0 ? part / whole : undefined;
}

/** Rounded down, so that 100% means all. */
export function percent(share: number | undefined): string {
  return share === undefined ? '-' : `${Math.floor(share * 100)}%`;
}
