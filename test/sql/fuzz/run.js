// Sends damaged SQL. Each statement must end in an answer or an error of its own, and the database must go on.

import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { splitScript } from '#src/sql/syntax/script.js';
import { tokensOf } from '#src/sql/syntax/tokens.js';
import { SimulatedRandom } from '../../support/simulated-random.js';
import { temporaryFolder } from '../../support/temporary-folder.js';
import { open } from '../checkout.js';
import { EXTRAS, QUERIES, SHOP, WRITES } from '../shop.js';
import { rowsOf } from '../twins.js';

const OTHERS = `
  PRAGMA table_info(orders); PRAGMA main.user_version = 3; PRAGMA foreign_keys = OFF; EXPLAIN DELETE FROM line; SAVEPOINT a;
  DROP VIEW spending; DROP INDEX IF EXISTS by_city; ALTER TABLE note RENAME TO memo; UNPARTITION TABLE line;
  INSERT INTO search (search) VALUES ('optimize'); DELETE FROM search_data; UPDATE sqlite_sequence SET seq = 1`;
const CORPUS = [SHOP, EXTRAS, OTHERS, ...Object.values(QUERIES), ...Object.values(WRITES)]
  .flatMap(splitScript)
  .map((sql) => tokensOf(sql).map(({ text }) => text));
const ODDITIES = [
  ...[
    '?',
    '?9',
    ':a',
    '$a::b(c)',
    '"',
    "'",
    '[',
    '/*',
    '--',
    ';',
    '\0',
    '\ud800',
    '""',
    '"a""b"',
    "x'ff'",
    "CAST(x'ff' AS TEXT)",
  ],
  ...[
    '1e999',
    '-9223372036854775808',
    '9223372036854775807',
    '0x',
    'NULL',
    'rowid',
    'true',
    'random()',
    '()',
    '(1, 2)',
  ],
  ...[
    'sqlite_schema',
    'temp.t',
    'main.orders',
    'new.id',
    'excluded',
    '__proto__',
    'RAISE(IGNORE)',
    'sprint_part_1',
    'sprint_rows',
  ],
];
const WORDS = CORPUS.flat();
const EXPECTED = /^(SQLITE_(?!CORRUPT|INTERNAL|MISUSE).*|UNSUPPORTED|MISUSE|LIMIT|TIMEOUT)$/;

/** Most changes keep a token's kind, so that the statement gets past the parser. */
export function damagedStatement(random) {
  const words = [...random.pick(CORPUS)];
  const kindOf = (word) => /^[a-z]/.test(word) + 2 * /^[A-Z]/.test(word) + 3 * /^['\d]/.test(word);
  for (let count = random.pick([1, 1, 1, 2, 3]); count > 0; count--) {
    const operands = [...words.keys()].filter((index) => /^[a-z'\d]/.test(words[index]));
    const at = operands.length > 0 && random.chance(0.8) ? random.pick(operands) : random.integer(0, words.length);
    const other = random.pick(CORPUS);
    const from = random.integer(0, other.length - 1);
    const kin = (choices) => [
      random.pick([words[at], ...choices.filter((word) => kindOf(word) === kindOf(words[at]))]),
    ];
    const replacement = {
      own: () => kin(words),
      kin: () => kin(WORDS),
      odd: () => [random.pick(ODDITIES)],
      none: () => [],
      splice: () => other.slice(from, from + random.integer(1, 12)),
      subquery: () => ['(', ...other, ')'],
    }[random.weighted({ own: 8, kin: 4, odd: 3, none: 1, splice: 1, subquery: 2 })]();
    words.splice(at, 1, ...replacement);
  }
  return words.join(' ');
}

/** Gives how many statements succeeded. */
export async function fuzzSeed(seed, statements) {
  const random = new SimulatedRandom(seed, 'sql text');
  const folder = temporaryFolder();
  let db = await open(folder, { shards: 1 + (seed % 3) });
  let succeeded = 0;
  try {
    await db.exec(SHOP + EXTRAS);
    for (let count = 0; count < statements; count++) {
      const sql = damagedStatement(random);
      const params = /\?|:a/.test(sql) ? [random.pick([1, 'a', null])] : [];
      const terms = { timeoutMs: 2000 };
      const attempt = random.chance(0.7)
        ? db.query(sql, params, terms)
        : db.transaction((tx) => tx.query(sql, params), terms);
      const error = await attempt.then(
        () => undefined,
        (thrown) => thrown,
      );
      if (error === undefined) succeeded++;
      else if (error.name !== 'SprintError' || !EXPECTED.test(error.code)) {
        throw new Error(`Seed ${seed}: ${sql}\n${error.cause?.stack ?? error.stack}`);
      }
    }
    const before = await contentsOf(db);
    await db.close();
    db = await open(folder);
    assert.deepEqual(await contentsOf(db), before, `Seed ${seed}: a restart changed the rows`);
    return succeeded;
  } finally {
    await db.close();
    rmSync(folder, { recursive: true });
  }
}

async function contentsOf(db) {
  const tables = await rowsOf(
    db,
    `SELECT printf('"%w"', name) FROM pragma_table_list WHERE type = 'table' AND name NOT GLOB 'sqlite_*'`,
  );
  return Promise.all(tables.sort().map(([name]) => rowsOf(db, `SELECT * FROM ${name}`)));
}
