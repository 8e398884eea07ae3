// Building blocks for the schemas of messages.

import * as v from 'valibot';

export const count = v.custom<number>((value) => Number.isSafeInteger(value) && (value as number) >= 0);

export const bytes = v.custom<Uint8Array>((value) => value instanceof Uint8Array);
