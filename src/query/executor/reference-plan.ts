// The plan that any SELECT, INSERT, UPDATE or DELETE has when no optimization is on.

import type { Schema } from '../../sql/catalog/schema.js';
import { lazy } from '../alternatives.js';
import { direct, distributed } from '../plan.js';
import type { SpoolingPlan } from './cursor.js';
import { Program } from './program.js';
import { type Read, routeOf } from './read.js';
import { ReferenceRead } from './reference-read.js';
import { ReferenceWrite } from './reference-write.js';
import { RowFetcher } from './row-fetcher.js';

export function referencePlan(schema: Schema, sql: string, writes: boolean): SpoolingPlan {
  const compile = (foreignKeys: boolean) => lazy(() => new Program(schema, sql, writes ? { foreignKeys } : {}));
  const [withForeignKeys, without] = [compile(true), compile(false)];
  return {
    route: (params, foreignKeys, cursor) => {
      const program = foreignKeys ? withForeignKeys() : without();
      // Virtual and internal tables cannot be copied, but shard 0 can serve them beside its own tables.
      const isOnShardZero =
        (program.refusal !== undefined || program.virtualReads.size + program.virtualWrites.size > 0) &&
        [...program.tables].every(({ key }) => key === undefined) &&
        [...program.writes].every(({ placement }) => placement.type === 'single');
      if (isOnShardZero) return direct(writes, 0, sql, params);
      if (writes) {
        const write = new ReferenceWrite(program);
        return distributed(
          true,
          () => write.explain(),
          (access) => write.run(new RowFetcher(access), params),
        );
      }
      const reference = new ReferenceRead(program);
      const read: Read = {
        explain: () => reference.explain(),
        run: (access, values, sink) => reference.run(sink.fetcher(access), values, sink),
      };
      return routeOf(read, program.columns, params, cursor);
    },
  };
}
