// Options that several commands share.

import type { CommandModule } from 'yargs';
import { SprintError } from '../runtime/sprint-error.js';

export const configOption = {
  config: {
    type: 'string',
    default: './cluster.config.json',
    requiresArg: true,
    describe: "The cluster's configuration",
  },
} as const;

export const jsonOption = {
  json: { type: 'boolean', default: false, describe: 'Print one JSON document' },
} as const;

/** Infers the handler's arguments from the builder. */
export function command<Arguments>(module: CommandModule<object, Arguments>): CommandModule<object, Arguments> {
  return module;
}

/** For `coerce`: yargs itself lets NaN, fractions and negative numbers through. */
export function wholeNumber(name: string, min: number, max = Number.MAX_SAFE_INTEGER): (value: number) => number {
  return (value) => {
    if (Number.isInteger(value) && value >= min && value <= max) return value;
    const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
    throw new SprintError('MISUSE', `${name} must be a whole number ${range}.`);
  };
}

export const relocationTimeoutOption = {
  timeout: { type: 'number', default: 600, describe: 'Seconds to wait', coerce: wholeNumber('--timeout', 1, 86_400) },
} as const;
