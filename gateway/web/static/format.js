// Numbers and times as text. A value from a device is never grouped or rounded.

export const count = (number) => number?.toLocaleString("en-US") ?? "";
export const percent = (share) => `${Math.round(100 * share)}%`;
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const words = (key) => key.replaceAll("_", " ");

export function milliseconds(ms) {
  return ms == null ? "" : `${ms.toFixed(ms < 100 ? 1 : 0)} ms`;
}

export function duration(seconds) {
  if (seconds == null) return "";
  if (seconds < 10) return `${Math.max(0, seconds).toFixed(1)} s`;
  const whole = Math.floor(seconds);
  if (whole < 120) return `${whole} s`;
  if (whole < 7200) return `${Math.floor(whole / 60)} min`;
  if (whole < 172800) return `${Math.floor(whole / 3600)} h`;
  return `${Math.floor(whole / 86400)} days`;
}

export function clock(seconds) {
  const date = new Date(1000 * seconds);
  return `${date.toTimeString().slice(0, 8)}.${String(date.getMilliseconds()).padStart(3, "0")}`;
}

export const tagValue = (tag) => (tag.value === null ? "—" : String(tag.value));
