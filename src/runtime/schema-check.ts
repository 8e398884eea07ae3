// Checks whether a value fits a valibot schema, as `v.is` does, at a fraction of the cost. Valibot builds a copy of
// every value that it checks, and tries a variant's options one after another. This module compiles a schema once, into
// closures that allocate nothing. It leaves any kind of schema that it does not know to valibot.

import * as v from 'valibot';

type Check = (value: unknown) => boolean;
type Schema = v.GenericSchema;
type Fields = Record<string, unknown>;

type Known =
  | v.StringSchema<undefined>
  | v.BooleanSchema<undefined>
  | v.NumberSchema<undefined>
  | v.BigintSchema<undefined>
  | v.LiteralSchema<v.Literal, undefined>
  | v.PicklistSchema<v.PicklistOptions, undefined>
  | v.CustomSchema<unknown, undefined>
  | v.OptionalSchema<Schema, undefined>
  | v.NullableSchema<Schema, undefined>
  | v.ArraySchema<Schema, undefined>
  | v.TupleSchema<Schema[], undefined>
  | v.ObjectSchema<v.ObjectEntries, undefined>
  | v.UnionSchema<Schema[], undefined>
  | v.VariantSchema<string, v.VariantOptions<string>, undefined>;

const checks = new WeakMap<Schema, Check>();

export function checkFor(schema: Schema): Check {
  let check = checks.get(schema);
  if (!check) {
    check = compile(schema) ?? ((value) => v.is(schema, value));
    checks.set(schema, check);
  }
  return check;
}

function compile(generic: Schema): Check | undefined {
  if ('fallback' in generic || ('default' in generic && generic.default !== undefined)) return undefined;
  if ('pipe' in generic) return compilePipe(generic.pipe as readonly [Schema, ...v.GenericPipeItem[]]);
  const schema = generic as Known;
  switch (schema.type) {
    case 'string':
      return (value) => typeof value === 'string';
    case 'boolean':
      return (value) => typeof value === 'boolean';
    case 'bigint':
      return (value) => typeof value === 'bigint';
    case 'number':
      return (value) => typeof value === 'number' && !Number.isNaN(value);
    case 'literal':
      return oneOf([schema.literal]);
    case 'picklist':
      return oneOf(schema.options);
    case 'custom':
      return schema.check;
    case 'optional':
    case 'nullable': {
      const absent = schema.type === 'optional' ? undefined : null;
      const wrapped = checkFor(schema.wrapped);
      return (value) => value === absent || wrapped(value);
    }
    case 'array':
      return compileArray(checkFor(schema.item));
    case 'tuple': {
      const items = schema.items.map(checkFor);
      return (value) => Array.isArray(value) && items.every((item, at) => item(value[at]));
    }
    case 'union': {
      const options = schema.options.map(checkFor);
      return (value) => options.some((option) => option(value));
    }
    case 'object':
      return compileObject(schema.entries);
    case 'variant':
      return compileVariant(schema.key, schema.options);
    default:
      return undefined;
  }
}

function oneOf(allowed: readonly unknown[]): Check {
  return (value) => allowed.includes(value);
}

function compilePipe([schema, ...actions]: readonly [Schema, ...v.GenericPipeItem[]]): Check | undefined {
  if (actions.length !== 1 || actions[0]?.type !== 'max_length' || schema.type !== 'string') return undefined;
  const { requirement } = actions[0] as v.MaxLengthAction<string, number, undefined>;
  const text = checkFor(schema);
  return (value) => text(value) && (value as string).length <= requirement;
}

function compileArray(item: Check): Check {
  return (value) => {
    if (!Array.isArray(value)) return false;
    for (const each of value) if (!item(each)) return false;
    return true;
  };
}

function compileObject(entries: v.ObjectEntries): Check | undefined {
  const fields = Object.entries(entries).map(([key, schema]) => ({ key, schema, check: checkFor(schema) }));
  // For these schemas, the treatment of a missing key depends on more than its value, so valibot checks the object.
  const unusual = ({ schema }: { schema: Schema }): boolean =>
    schema.type === 'nullish' || schema.type === 'exact_optional' || 'fallback' in schema;
  if (fields.some(unusual)) return undefined;
  return (value) => {
    if (typeof value !== 'object' || value === null) return false;
    for (const { key, schema, check } of fields) {
      const field = (value as Fields)[key];
      if (!check(field) || (field === undefined && schema.type !== 'optional' && !(key in value))) return false;
    }
    return true;
  };
}

function compileVariant(key: string, options: readonly Schema[]): Check | undefined {
  const byTag = new Map<unknown, Check>();
  for (const option of options) {
    const tags = tagsOf(key, option as Known);
    if (!tags || tags.some((tag) => byTag.has(tag))) return undefined;
    for (const tag of tags) byTag.set(tag, checkFor(option));
  }
  return (value) => typeof value === 'object' && value !== null && !!byTag.get((value as Fields)[key])?.(value);
}

/** The values of `key` that select this option of a variant, if they can be listed. */
function tagsOf(key: string, option: Known): unknown[] | undefined {
  if (option.type === 'variant' && !('pipe' in option)) {
    const tags = option.options.map((inner) => tagsOf(key, inner as Known));
    return tags.includes(undefined) ? undefined : tags.flat();
  }
  const tag = option.type === 'object' ? (option.entries[key] as Known | undefined) : undefined;
  if (tag?.type === 'literal') return [tag.literal];
  return tag?.type === 'picklist' ? [...tag.options] : undefined;
}
