// The shell's dot commands, for its help and its completion.

import { FORMATS } from '../transfer/formats.js';

export const COMMANDS: Readonly<Record<string, readonly [takes: string, does: string]>> = {
  '.tables': ['', 'Lists tables and views, with their placements'],
  '.indexes': ['[TABLE]', 'Lists indexes and keys'],
  '.schema': ['[TABLE]', 'Shows the statements that create and place tables'],
  '.dump': ['[TABLE]', 'Shows the same with the rows, as of one moment'],
  '.read': ['FILE', 'Runs the statements and commands of a file'],
  '.mode': [FORMATS.join('|'), 'Chooses how rows are shown'],
  '.timer': ['on|off', 'Shows how long each statement takes'],
  '.help': ['', 'Shows this'],
  '.quit': ['', 'Leaves, as Ctrl-D does'],
};
