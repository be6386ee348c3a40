export const SHORT_TIME_BYTES = 7;
export const LONG_TIME_BYTES = 17;

const QUARTER_HOUR_MS = 15 * 60 * 1000;
const MAX_ZONE_QUARTERS = 56;

/** Years since 1900, month, day, hour, minute, second, zone. Unset or invalid gives 1970. */
export function decodeShortTime(bytes: Buffer): number {
  const [years, month, day, hour, minute, second] = bytes;
  if (month === 0) return 0;
  return Date.UTC(1900 + years, month - 1, day, hour, minute, second) - zone(bytes.readInt8(6));
}

/** Sixteen digits down to hundredths of a second, then the zone. Unset or invalid gives 1970. */
export function decodeLongTime(bytes: Buffer): number {
  const digits = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)/.exec(bytes.toString('latin1'));
  if (!digits) return 0;
  const [year, month, day, hour, minute, second, hundredths] = digits.slice(1).map(Number);
  if (month === 0) return 0;
  const local = Date.UTC(year, month - 1, day, hour, minute, second, hundredths * 10);
  return local - zone(bytes.readInt8(16));
}

function zone(quarters: number): number {
  return Math.abs(quarters) <= MAX_ZONE_QUARTERS ? quarters * QUARTER_HOUR_MS : 0;
}
