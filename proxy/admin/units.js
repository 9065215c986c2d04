// Figures as people read them.

export const NOTHING = "–";
const SIZES = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
const DURATIONS = [[86400, "days"], [3600, "hours"], [60, "min"]];

export function size(bytes) {
  let unit = 0;
  for (; bytes >= 1024 && unit < SIZES.length - 1; unit++) bytes /= 1024;
  const digits = unit === 0 || bytes >= 100 || Number.isInteger(bytes) ? 0 : 1;
  return `${bytes.toFixed(digits)} ${SIZES[unit]}`;
}

export const rate = (bytes) => `${size(bytes)}/s`;

export const count = (number) => number.toLocaleString("en");

export const percent = (part, whole) => (whole ? `${((100 * part) / whole).toFixed(1)}%` : NOTHING);

export function ratio(value) {
  if (value === null) return NOTHING;
  return `${value >= 100 ? count(Math.round(value)) : value.toFixed(1)}×`;
}

export function duration(seconds) {
  const [length, unit] = DURATIONS.find(([length]) => seconds >= 2 * length) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit}`;
}
