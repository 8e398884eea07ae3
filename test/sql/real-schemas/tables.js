// The schemas of test/fixtures/schemas, and what SQLite says of their tables.

import { readFileSync } from 'node:fs';
import { splitScript } from '#src/sql/syntax/script.js';

export const SCHEMAS = ['chinook', 'sakila', 'django'];

/** The statements that create a schema's tables, and those that insert its rows. `schema` is a name or a file's path. */
export function readSchema(schema) {
  const path = SCHEMAS.includes(schema) ? new URL(`../../fixtures/schemas/${schema}.sql`, import.meta.url) : schema;
  const text = readFileSync(path, 'utf8');
  const statements = splitScript(text.replace(/\/\*[\s\S]*?\*\/|^--.*/gm, ''));
  return {
    definitions: statements.filter((sql) => sql.startsWith('CREATE')),
    insertions: statements.filter((sql) => sql.startsWith('INSERT')),
  };
}

/** In the order of their creation. A column that is a foreign key has a `parent` table, and refers to its rowid. */
export function tablesOf(sqlite) {
  const names = sqlite.prepare("SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%'");
  const triggered = sqlite.prepare("SELECT tbl_name FROM sqlite_schema WHERE type = 'trigger'").pluck().all();
  const tables = names
    .pluck()
    .all()
    .map((name) => {
      const columns = sqlite.pragma(`table_info(${name})`);
      const primaryKey = columns.filter(({ pk }) => pk > 0).sort((first, second) => first.pk - second.pk);
      const rowid = primaryKey.length === 1 && primaryKey[0].type === 'INTEGER' ? primaryKey[0] : undefined;
      const uniques = sqlite
        .pragma(`index_list(${name})`)
        .filter(({ unique }) => unique)
        .map((index) => sqlite.pragma(`index_info(${index.name})`).map(({ cid }) => columns[cid]));
      if (rowid) uniques.push([rowid]);
      return { name, columns, primaryKey, rowid, uniques, triggered: triggered.includes(name), children: [] };
    });
  for (const table of tables) {
    for (const reference of sqlite.pragma(`foreign_key_list(${table.name})`)) {
      const column = table.columns.find(({ name }) => name === reference.from);
      column.parent = tables.find(({ name }) => name === reference.table);
      column.parent.children.push({ table, column });
    }
  }
  return tables;
}

export const namesOf = (columns) => columns.map(({ name }) => name).join(', ');
