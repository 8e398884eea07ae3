// The objects of the catalog that a statement needs in order to compile. They are found without parsing: any word or
// string of a text may name a table or view. An object too many costs only its creation.

import type { SchemaObject } from '../../sql/catalog/catalog.js';
import type { Schema } from '../../sql/catalog/schema.js';
import { hasAction } from '../../sql/catalog/table.js';
import { fold, unquote } from '../../sql/names.js';
import { tokensOf } from '../../sql/syntax/tokens.js';

export class SchemaSubset {
  /** Every word and string of the statement, and of the views and triggers in the subset, in lower case. */
  readonly words = new Set<string>();
  readonly #schema: Schema;
  readonly #forWrite: boolean;
  /** In the order of their addition, in which they can be created. */
  readonly #objects = new Set<SchemaObject>();
  /** The names, in lower case, of the tables that a write may change. Their parents are in the subset too. */
  readonly #changeable = new Set<string>();
  readonly #unread: string[] = [];
  #taken = 0;

  constructor(schema: Schema, texts: readonly string[], forWrite: boolean) {
    this.#schema = schema;
    this.#forWrite = forWrite;
    this.#unread.push(...texts);
  }

  /** In the order of the catalog, which decides the order in which SQLite fires triggers and checks constraints. */
  get objects(): SchemaObject[] {
    return this.#schema.catalog.objects.filter((object) => this.#objects.has(object));
  }

  /** Adds what a write to a table can set off: the table's triggers, and the tables that refer to it. */
  addEffectsOf(name: string): void {
    const table = this.#schema.table(name);
    for (const { child } of table ? this.#schema.foreignKeysTo(table) : []) this.#addNamed(child.name);
    for (const object of this.#schema.objectsOf(name)) this.#add(object);
  }

  /** Gives the objects that have joined the subset since the last call. */
  takeNew(): SchemaObject[] {
    for (let sql = this.#unread.pop(); sql !== undefined; sql = this.#unread.pop()) {
      for (const { text } of tokensOf(sql)) this.#mention(fold(unquote(text)));
    }
    if (this.#forWrite) this.#followActions();
    const added = [...this.#objects].slice(this.#taken);
    this.#taken = this.#objects.size;
    return added;
  }

  /** A table that has joined as a parent may be a child too, which a foreign key's action changes. */
  #followActions(): void {
    const isReached = ({ type, name }: SchemaObject): boolean =>
      type === 'table' &&
      !this.#changeable.has(fold(name)) &&
      !!this.#schema
        .table(name)
        ?.foreignKeys.some((each) => hasAction(each) && this.#changeable.has(fold(each.parent)));
    for (let next = [...this.#objects].find(isReached); next; next = [...this.#objects].find(isReached))
      this.#addNamed(next.name);
  }

  #mention(word: string): void {
    if (this.words.has(word)) return;
    this.words.add(word);
    this.#addNamed(word);
    // A shadow table exists once its virtual table does.
    const owner = word.slice(0, Math.max(word.lastIndexOf('_'), 0));
    if (this.#schema.isVirtual(owner)) this.#addNamed(owner);
  }

  #addNamed(name: string): void {
    const schema = this.#schema;
    if (this.#forWrite) this.#changeable.add(fold(name));
    // SQLite compiles a write to a view only with its triggers, and a write to a table only with its parents.
    const parents = this.#forWrite ? (schema.table(name)?.foreignKeys ?? []).map(({ parent }) => parent) : [];
    const withTriggers = this.#forWrite && schema.view(name) !== undefined;
    for (const object of [name, ...parents].flatMap((each) => schema.objectsOf(each))) {
      if (object.type !== 'trigger' || withTriggers) this.#add(object);
    }
  }

  #add(object: SchemaObject): void {
    if (this.#objects.has(object)) return;
    this.#objects.add(object);
    if (object.type === 'view' || object.type === 'trigger') this.#unread.push(object.sql);
    const behind = object.type === 'table' ? this.#schema.virtualTable(object.name)?.reads : undefined;
    if (behind !== undefined) this.#mention(behind);
  }
}
