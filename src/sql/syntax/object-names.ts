// Finds the places where a statement names a table, a view, an index or a trigger.

import type { AstNode, QualifiedName } from 'sqlite3-parser';
import { walk } from './tree.js';

/** The names in the order of the text. A reference to a common table is among them. */
export function objectNamesIn(root: AstNode): QualifiedName[] {
  const names: QualifiedName[] = [];
  walk(root, (node) => {
    if (node.type === 'QualifiedName') names.push(node);
    return true;
  });
  return names;
}
