// Building blocks for the schemas of messages.

import * as v from 'valibot';
import { isBytes } from './realm.js';

export const count = v.custom<number>((value) => Number.isSafeInteger(value) && (value as number) >= 0);

export const bytes = v.custom<Uint8Array>(isBytes);
