// Runs a script in the format of SQLite's sqllogictest.

import { createHash } from 'node:crypto';
import Sqlite from 'better-sqlite3';
import { open } from '../checkout.js';
import { ordersItsRows, rowsOf } from '../twins.js';

/**
 * With `partition`, each table is partitioned on its first column, and a query without ORDER BY is compared as a set.
 * A script gives only a hash of most results, so plain SQLite, which must match that hash, supplies the set.
 */
export async function runScript(script, { shards, partition }) {
  const db = await open(':memory:', { shards });
  const plain = new Sqlite(':memory:');
  const tally = { statements: 0, queries: 0, failures: [] };
  try {
    for (const { words, sql, expected } of recordsOf(script)) {
      let passed;
      if (words[0] === 'statement') {
        tally.statements++;
        const succeeded = await db.exec(sql).then(
          () => true,
          () => false,
        );
        passed = succeeded === (words[1] === 'ok');
        if (succeeded && passed) plain.exec(sql);
        const [, table, column] = (succeeded && partition && /^CREATE TABLE (\w+) ?\(\s*(\w+)/i.exec(sql)) || [];
        if (table) await db.exec(`PARTITION TABLE ${table} ON (${column})`);
      } else {
        tally.queries++;
        const [, types, order] = words;
        const valuesOf = (rows, sorting = order) =>
          arrange(
            rows.map((row) => row.map((value, at) => format(value, types[at]))),
            sorting,
          );
        const rows = await rowsOf(db, sql).catch((error) => [[error.message]]);
        passed = matches(valuesOf(rows), expected);
        if (!passed && partition && !ordersItsRows(sql)) {
          const theirs = plain.prepare(sql).raw().all();
          passed =
            matches(valuesOf(theirs), expected) && matches(valuesOf(rows, 'rowsort'), valuesOf(theirs, 'rowsort'));
        }
      }
      if (!passed) tally.failures.push(sql);
    }
    return tally;
  } finally {
    plain.close();
    await db.close();
  }
}

function* recordsOf(script) {
  for (const block of script.replace(/^#.*\n/gm, '').split(/\r?\n\s*\n/)) {
    const lines = block.trim().split(/\r?\n/);
    let applies = true;
    while (/^(skipif|onlyif) /.test(lines[0])) {
      const [condition, engine] = lines.shift().split(' ');
      applies &&= (condition === 'onlyif') === (engine === 'sqlite');
    }
    const words = lines.shift().split(' ');
    if (applies && words[0] === 'halt') return;
    const divider = lines.includes('----') ? lines.indexOf('----') : lines.length;
    if (applies && ['statement', 'query'].includes(words[0])) {
      yield { words, sql: lines.slice(0, divider).join('\n'), expected: lines.slice(divider + 1) };
    }
  }
}

function format(value, type) {
  if (value === null) return 'NULL';
  if (type === 'I') return String(typeof value === 'bigint' ? value : Math.trunc(Number.parseFloat(value) || 0));
  if (type === 'R') return (Number.parseFloat(value) || 0).toFixed(3);
  return String(value).replace(/[^ -~]/g, '@') || '(empty)';
}

function arrange(rows, order) {
  if (order === 'rowsort')
    return rows
      .map((row) => row.join('\n'))
      .sort()
      .flatMap((row) => row.split('\n'));
  return order === 'valuesort' ? rows.flat().sort() : rows.flat();
}

function matches(values, expected) {
  const text = values.map((value) => `${value}\n`).join('');
  const hashed = `${values.length} values hashing to ${createHash('md5').update(text).digest('hex')}`;
  return [hashed, values.join('\n')].includes(expected.join('\n'));
}
