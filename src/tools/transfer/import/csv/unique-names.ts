// Makes the names in a CSV's header unique.

import { fold } from '../../../../sql/names.js';

/** A name gets a number from its second use on: name, name_2, name_3. An empty cell stays empty. */
export function uniqueNames(cells: readonly string[]): string[] {
  const taken = new Set(cells.map(fold));
  const seen = new Set<string>();
  return cells.map((cell) => {
    let name = cell;
    if (cell !== '' && seen.has(fold(cell))) {
      for (let number = 2; taken.has(fold(name)); number++) name = `${cell}_${number}`;
    }
    seen.add(fold(cell));
    taken.add(fold(name));
    return name;
  });
}
