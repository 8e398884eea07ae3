import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { open } from 'sprintdb';
import { fileOf, importInto, rowsOf } from './support.js';

const db = await open(':memory:', { shards: 2, timeoutMs: 120_000 });
after(() => db.close());

const HEADER = 'id,full_name,zip,price';
const CSV = `${HEADER}\n1,Zoë €,00123,1234.5\n9007199254740993,"O""Neil, Al",90210,\n`;
const SEMICOLONS = 'id;full_name;zip;price\n1;Zoë €;00123;1234.5\n9007199254740993;"O""Neil, Al";90210;\n';
const ROWS = [
  [1, 'Zoë €', '00123', 1234.5],
  [9007199254740993n, 'O"Neil, Al', '90210', null],
];
const WINDOWS_1252 = Buffer.from(CSV.replace('€', '\x80'), 'latin1');
const COLUMNS = '(id INTEGER PRIMARY KEY, full_name TEXT NOT NULL, zip TEXT, price REAL CHECK (price > 0))';
await db.exec(`CREATE TABLE present ${COLUMNS}; PARTITION TABLE present ON (id)`);

async function read(content, table, options) {
  try {
    await importInto(db, fileOf(content), { table, ...options });
    return await rowsOf(db, `SELECT * FROM ${table} ORDER BY rowid`);
  } finally {
    await db.exec('DELETE FROM present; DROP TABLE IF EXISTS fresh');
  }
}

for (const [name, content, options] of [
  ['nothing unusual', CSV],
  ['a byte-order mark', `\ufeff${CSV}`],
  ['UTF-16 and tabs', Buffer.from(`\ufeff${SEMICOLONS.replaceAll(';', '\t')}`, 'utf16le')],
  ['big-endian UTF-16 without a mark', Buffer.from(CSV, 'utf16le').swap16()],
  ['a code page that is named', WINDOWS_1252, { encoding: 'cp1252' }],
  ['mixed line ends, and none at the end', CSV.replace('\n', '\r\n').replace('\n1', '\n\r1').trimEnd()],
  ['semicolons', SEMICOLONS],
  ['a decimal comma and thousands', SEMICOLONS.replace('1234.5', '1.234,50')],
  ['thousands commas', CSV.replace('1234.5', '"1,234.5"')],
  ["Excel's first line", `sep=;\n${SEMICOLONS}`],
  ["Excel's first line, and the header's line given", `sep=;\n${SEMICOLONS}`, { headerLine: 2 }],
  ["Excel's first line, and no header", SEMICOLONS.replace(/.*/, 'sep=;'), { headerLine: 0 }],
  ['blank rows', `\n${CSV.replace('\n9', '\n  \n,,,\n9')},,,\n\n`],
  ['a title', `Customers\n${CSV}`],
  ['several titles', `Acme\nCustomers\nMarch\nDraft\n\n${CSV}`],
  ['headings over the header', `Key,Person,Place,Sale\n${CSV}`, { headerLine: 2 }],
  ['padded details above', `Sales, 2024,,\nBy,Al,,\n,,,\n${CSV}`],
  ['a title with a stray quote', `The 5" report\n\n${CSV}`],
  ['an empty last column', CSV.replaceAll('\n', ',\n')],
  ['spaces after commas', CSV.replace(/,(?! Al)/g, ', ')],
  ['names as people write them', CSV.replace(HEADER, 'ID ,Full Name,ZIP,Price')],
  ['no header', CSV.slice(HEADER.length + 1), { headerLine: 0 }],
  ['a footer that is cut off', `${CSV}Total,,,1234.5\n"unclosed`, { lastLine: 3 }],
]) {
  test(`a CSV with ${name} gives the same rows, in a new table and in one that exists`, async () => {
    assert.deepEqual(await read(content, 'fresh', options), ROWS);
    assert.deepEqual(await read(content, 'present', options), ROWS);
  });
}

test('a new table gets the types that lose nothing', async () => {
  const content = `zeros,phone,huge,mixed,code,list,precise,real,note
007,+4930123,99999999999999999999,9007199254740993,12E3,"1,2",0.12345678901234567891,1e-3,5" disk
8,+4930124,1,0.5,1,"3,4",1,2," two\nlines"`;
  assert.deepEqual(await read(content, 'fresh'), [
    [
      '007',
      '+4930123',
      '99999999999999999999',
      '9007199254740993',
      '12E3',
      '1,2',
      '0.12345678901234567891',
      0.001,
      '5" disk',
    ],
    ['8', '+4930124', '1', '0.5', '1', '3,4', '1', 2, ' two\nlines'],
  ]);
  assert.deepEqual(await read('a;b\n1,234;x\n', 'fresh', { decimal: ',' }), [[1.234, 'x']]);
  assert.deepEqual(await read('a\n9007199254740993.0\n', 'fresh'), [['9007199254740993.0']]);
  assert.deepEqual(await read(CSV.replace('993,', '993.0,'), 'present'), ROWS);
  assert.deepEqual(await read('a;b\n1.234;0,5\n', 'fresh'), [[1234, 0.5]]);
  assert.deepEqual(await read('a\tb\n1.250\t1.234,5\n', 'fresh'), [[1250, 1234.5]]);
  assert.deepEqual(await read('a\tb\n1.234.567\t1,2\n', 'fresh'), [['1.234.567', 1.2]]);
  assert.deepEqual(await read('host;load\n192.168.100.200;0,5\n10.100.200.101;1,5\n', 'fresh'), [
    ['192.168.100.200', 0.5],
    ['10.100.200.101', 1.5],
  ]);
  assert.deepEqual(await read('name\nAl\n"Doe, J"\n', 'fresh'), [['Al'], ['Doe, J']]);
});

test('a stray quote leaves the quoted fields as they are', async () => {
  const rows = Array.from({ length: 3000 }, (_, id) => [id, '5" é', `"€"\r\n${id}`, '']);
  for (const [delimiter, options] of [[','], [', '], ['§', { delimiter: '§' }]]) {
    const lines = rows.map(([id, stray, text]) => [id, stray, `"${text.replaceAll('"', '""')}"`, '""']);
    const content = [['a', 'b', 'c', 'd'], ...lines].map((cells) => cells.join(delimiter)).join('\r\n');
    assert.deepEqual(await read(content, 'fresh', options), rows);
  }
});

test('"" is empty text, unless the column is numeric or every field is quoted', async () => {
  const rest = [2, 'x'];
  for (const [content, rows] of [
    ['a,b\n"",""\n2,x\n', [[null, ''], rest]],
    ['"a","b"\n1,""\n2,"x"\n', [[1, ''], rest]],
    ['"a","b"\n"1",""\n"",""\n"2","x"\n', [[1, null], rest]],
    ['"a"\n""\n" "\n', [[null], [' ']]],
  ]) {
    assert.deepEqual(await read(content, 'fresh'), rows);
  }
});

test('what is left out or decided is told in a note', async () => {
  for (const [content, note] of [
    ['a;b\n1.250;0,5\n', /Line 2: "1.250" in column a is read as 1250, since column b has ","/],
    ['a;b\n7;0,5\n1.234.567;1\n', /Line 3: "1.234.567" in column a is read as 1234567/],
    ['a\tb\n1,250\t1,2\n', /Line 2: "1,250" in column a is read as 1.250/],
    ['a,b\n"1,250",0.5\n', /Line 2: "1,250" in column a is read as 1250/],
    ['a\nx\n\n\ny\n', /2 blank rows, the first on line 3/],
    ['a,b\n\n1,2\n,\n', /1 blank row, the first on line 4/],
  ]) {
    const { notes } = await importInto(db, fileOf(content), { table: 'fresh' });
    await db.exec('DROP TABLE fresh');
    assert.match(notes.join('\n'), note);
  }
});

test('a number is a REAL only if the double gives its digits back', async () => {
  await db.exec('CREATE TABLE amounts (d DECIMAL(20, 2), i INTEGER, r REAL)');
  for (const text of [
    '12345678901234567.89',
    '9007199254740993.5',
    '99999999999999.99',
    '999999999.99999999',
    '9.007199254740993e15',
    '1e-400',
    '3e-324',
  ]) {
    assert.deepEqual(await read(`a\n${text}\n`, 'fresh'), [[text]]);
    for (const column of 'dir') await assert.rejects(read(`${column}\n${text}\n`, 'amounts'), /Line 2: .* would lose/);
  }
  const printed = [
    '0.30000000000000004',
    '0.10000000000000001',
    '1.000000000000000056e-01',
    '0.10000000000000000000',
    '8.0000152587890625',
    '9.00000762939453125',
    '9.0000076293945312',
    '5e-324',
    '1.7976931348623157e+308',
    '0.0e-400',
  ];
  const doubles = printed.map((text) => [Number(text)]);
  assert.deepEqual(await read(`a\n${printed.join('\n')}`, 'fresh'), doubles);
  for (const column of 'dir') {
    await read(`${column}\n${printed.join('\n')}`, 'amounts');
    assert.deepEqual(await rowsOf(db, `SELECT ${column} FROM amounts WHERE ${column} NOT NULL`), doubles);
  }
});

test('what is wrong or ambiguous is refused with its line and cause, and nothing is written', async () => {
  const many = Array.from({ length: 5000 }, (_, id) => `${id + 2},n,z,1\n`).join('');
  for (const [table, content, cause] of [
    ['fresh', WINDOWS_1252, /Line 2: .* not UTF-8.*--encoding/],
    ['fresh', `${CSV}3,"two\nlines",z,1\n4,short\n`, /Line 6: the row has 2 fields, where 4/],
    ['fresh', `${CSV}3,Doe, J,z,1\n`, /Line 4: the row has 5 fields/],
    ['fresh', `${CSV}3,"open,z,1\n4,n,z,1\n`, /Line 4: a quote opens a field and is never closed/],
    ['fresh', `${CSV}3,"a"b,z,1\n`, /Line 4: a quoted field goes on/],
    ['fresh', 'id,item\n1,5" pipe\n2,"elbow\n3,tee\n4,"valve"\n5,cap\n', /Line 3: a quoted field goes on/],
    ['fresh', `${HEADER}\n0,5",z,1\n${many}1,"é\n2,"n",z,1`, /Line 5003: a quoted field goes on/],
    ['fresh', 'id,item\n1,5" pipe\n2,"elbow\n3,tee\n', /Line 3: a quote opens a field and is never closed/],
    ['fresh', CSV + CSV, /Line 4: the header is repeated/],
    ['fresh', `${CSV}Total,,,1234.5\n`, /Line 4: "Total" looks like a row of totals/],
    ['fresh', 'a;b\nx;1,234\n', /Line 2: "1,234" in column b may have decimals or thousands/],
    ['fresh', 'kg\tsizes\n1.250\t1,2\n2.375\t3,4\n', /Line 2: "1.250" in column kg may have decimals or thousands/],
    ['present', 'id,price\n1.250,"0,5"\n', /Line 2: "1.250" in column id may have decimals or thousands/],
    ['present', 'id;price\n192.168.100.200;0,5\n', /Line 2: .* is not a number .*--decimal/],
    ['fresh', 'a,b;c\nd,e;f\n', /Line 1: both "," and ";"/],
    ['fresh', '1,Al\n2,Bo\n', /Line 1: .* may not be a header/],
    ['fresh', 'name\nDoe, J\nRoe, K\n', /Line 1: .* either may be the header/],
    ['fresh', 'name\nAda\nBob\nCy\nSmith, John, Jr\nDoe, Jane, Dr\n', /Line 1: line 5 .* may be data.*--header-line/],
    ['fresh', 'name\nSmith, John, Jr\nDoe, Jane, Dr\n', /Line 1: line 2 .* may be data/],
    ['fresh', 'tags\nred\nblue\na,b,c\nd,e,f\ng,h,i\nj,k,l\n', /Line 1: line 4 .* may be data/],
    ['present', 'zip,type\nx,int\nage,int\nzip,full_name\nz,text\n', /Line 1: line 4 .* may be data/],
    ['present', 'age,int\nzip,text\nz,text\n', /Line 1: line 2 .* may be data/],
    ['present', 'id,ID\n1,2\n', /Line 1: the table has no column for "ID" \(repeated in field 2\)/],
    ['present', 'full name,full_name\na,b\n', /Line 1: the header names the column "full_name" twice/],
    ['fresh', '\n\n', /holds no rows/],
    ['fresh', 'PK\x03\x04', /workbook/],
    ['present', 'id,colour\n1,red\n', /Line 1: the table has no column for "colour"/],
    ['present', 'x,y\n1,2\n', /Line 1: no row here names a column/],
    ['present', `${CSV}3,n,z,n/a\n`, /Line 4: "n\/a" in column price is not a number/],
    ['present', `${CSV}007,n,z,1\n`, /Line 4: "007" would lose its leading zeros/],
    ['present', `${CSV}99999999999999999999,n,z,1\n`, /Line 4: .* would lose its last digits/],
    ['present', `${CSV}1.23457E+15,n,z,1\n`, /Line 4: .* has been rounded/],
    ['present', `${CSV}3,n,z,-1\n`, /Line 4: CHECK constraint failed/],
    ['present', `${HEADER}\n${many.slice(0, many.indexOf('\n4200,'))}\n2,again,z,1\n`, /Line 4200: UNIQUE/],
  ]) {
    await assert.rejects(importInto(db, fileOf(content), { table }), cause);
    assert.deepEqual(await rowsOf(db, 'SELECT * FROM present'), []);
    assert.deepEqual(await rowsOf(db, 'PRAGMA table_info(fresh)'), []);
  }
});

test("an existing table's defaults, generated columns and foreign keys apply", async () => {
  await db.exec(`CREATE TABLE staff (id INTEGER PRIMARY KEY, boss INTEGER REFERENCES staff, paid BOOLEAN, hired DATE,
    desk DEFAULT 'none', twice AS (2 * id))`);
  const content = 'twice,hired,paid,boss,id,extra\n0,2024-01-31,TRUE,3,1,x\n0,,false,,2,x\n0,20240131,,,3,x\n';
  assert.deepEqual(await read(content, 'staff', { skipUnknown: true }), [
    [1, 3, 1, '2024-01-31', 'none', 2],
    [2, null, 0, null, 'none', 4],
    [3, null, null, 20240131, 'none', 6],
  ]);
  await assert.rejects(read('id,boss\n4,1\n5,77\n', 'staff'), /Line 3: FOREIGN KEY/);
});

test('the columns of a full-text table are text', async () => {
  await db.exec('CREATE VIRTUAL TABLE releases USING fts5(title, ver)');
  assert.deepEqual(await read('title,ver\n1,1.10\n"1,234",2.0\n', 'releases'), [
    ['1', '1.10'],
    ['1,234', '2.0'],
  ]);
});

test('only the rows that the table takes are counted', async () => {
  const columns = '(id INTEGER PRIMARY KEY ON CONFLICT IGNORE, name TEXT)';
  await db.exec(`CREATE TABLE single ${columns};
    CREATE TABLE spread ${columns}; PARTITION TABLE spread ON (id);
    CREATE TABLE copied ${columns}; REPLICATE TABLE copied;
    CREATE VIEW front AS SELECT * FROM single;
    CREATE TRIGGER pass INSTEAD OF INSERT ON front BEGIN INSERT INTO single VALUES (NULL, new.name); END`);
  const file = fileOf('id,name\n1,a\n1,b\n2,c\n');
  for (const table of ['single', 'spread', 'copied']) {
    const { rows, notes } = await importInto(db, file, { table });
    assert.equal(rows, 2);
    assert.match(notes.join('\n'), /1 row that the table ignored/);
  }
  assert.deepEqual(await importInto(db, file, { table: 'front' }), { tables: 1, rows: 3, notes: [] });
});

test("a header's text stays a name", async () => {
  const name = 'a" TEXT); DROP TABLE present; --';
  await importInto(db, fileOf(`"${name.replace('"', '""')}",b\n1,2\n`), { table: 'x"y' });
  assert.deepEqual((await db.query('SELECT * FROM "x""y"')).columns, [name, 'b']);
});
