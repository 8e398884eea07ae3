// A logger and a meter that discard everything, for a client and for an embedded database.

import type { Logger, Meter } from '../runtime.js';

function ignore(): void {}

export const silentLogger: Logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };

export const silentMeter: Meter = { count: ignore, observe: ignore, gauge: () => ignore };
