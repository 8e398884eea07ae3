// Reads the moments and durations that commands take.

import { SprintError } from '../runtime/sprint-error.js';

const MOMENT = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s?(?:(Z)|([+-]\d\d)(?::?(\d\d))?)?$/i;
const UNIT_MS: Readonly<Record<string, number>> = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/** Reads an ISO 8601 date and time. As in that standard, one without a zone is in this machine's. */
export function parseMoment(option: string, text: string): { timeMs: number; isLocal: boolean } {
  const [, date, time, seconds = '00', fraction = '', utc, zoneHours, zoneMinutes = '00'] =
    MOMENT.exec(text.trim()) ?? [];
  const zone = utc ? 'Z' : zoneHours ? `${zoneHours}:${zoneMinutes}` : '';
  const timeMs = Date.parse(`${date}T${time}:${seconds}.${fraction.padEnd(3, '0').slice(0, 3)}${zone}`);
  // JavaScript takes the 30th of February for a day in March.
  if (date === undefined || Number.isNaN(timeMs) || !new Date(date).toISOString().startsWith(date)) {
    throw new SprintError(
      'MISUSE',
      `${option} must be an ISO 8601 date and time, such as 2030-01-31T14:05:00Z, not "${text}".`,
    );
  }
  return { timeMs, isLocal: zone === '' };
}

export function parseDuration(option: string, text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)([smhd])$/.exec(text.trim()) ?? [];
  const durationMs = Number(amount) * (UNIT_MS[unit] ?? Number.NaN);
  if (durationMs >= 1000) return durationMs;
  throw new SprintError(
    'MISUSE',
    `${option} must be a second or more, written like 90s, 30m, 12h or 7d, not "${text}".`,
  );
}
