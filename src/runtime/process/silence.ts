// For processes that nobody watches: a client, and an embedded database.

import type { Logger, Meter } from '../runtime.js';

function ignore(): void {}

export const silentLogger: Logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };

export const silentMeter: Meter = { count: ignore, observe: ignore, gauge: () => ignore };
