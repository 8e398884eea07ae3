// Plants a bug in one optimization at a time, from outside. The generated statements must then disagree with SQLite,
// and agree again once that optimization is switched off.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { OPTIMIZATIONS } from '#src/query/optimizations.js';
import { GatherPlan } from '#src/query/planner/gather-plan.js';
import { PushdownDraft } from '#src/query/planner/pushdown-draft.js';
import { SubqueryBinding } from '#src/query/planner/subquery-binding.js';
import { play } from './differential/run.js';
import { scenarioOf } from './differential/scenario.js';
import { wayWith } from './differential/ways.js';

const MOST_SEEDS = 30;

/** For each optimization: the kind of statement that uses it, and a patch that edits what a method returns. */
const BUGS = {
  'filter-rows': {
    name: 'a filter that is the wrong way round',
    kinds: [],
    patch: [
      GatherPlan,
      'query',
      (query, fetch) => (fetch.filters ? { ...query, sql: query.sql.replace(' WHERE ', ' WHERE NOT ') } : query),
    ],
  },
  'push-down-rows': {
    name: 'a merge that forgets the OFFSET',
    kinds: ['page'],
    patch: [
      PushdownDraft,
      'complete',
      (pushdown) => ({
        ...pushdown,
        merge: (replace) => {
          const edit = pushdown.merge(replace);
          return pushdown.shardSql('sum').includes(' LIMIT CAST(')
            ? { ...edit, text: edit.text.replace(/ OFFSET \S+$/, '') }
            : edit;
        },
      }),
    ],
  },
  'bind-subqueries': {
    name: 'a subquery whose NULL is bound as 0',
    kinds: ['uncorrelated'],
    patch: [
      SubqueryBinding,
      'bind',
      async (bound) => ({ ...(await bound), params: (await bound).params.map((value) => value ?? 0) }),
    ],
  },
};

for (const [optimization, { name, kinds, patch }] of Object.entries(BUGS)) {
  test(`the comparison with SQLite catches ${name}`, async (t) => {
    const [{ prototype }, method, edit] = patch;
    const original = prototype[method];
    t.mock.method(prototype, method, function (...args) {
      return edit(original.apply(this, args), ...args);
    });
    const enabled = OPTIMIZATIONS.filter((each) => each !== 'trial-gather');
    for (let seed = 1; seed <= MOST_SEEDS; seed++) {
      const scenario = scenarioOf(seed, { statements: 100, kinds });
      if (scenario.shards === 1) continue;
      const [failure] = (await play(scenario, wayWith(enabled))).failures;
      if (failure === undefined) continue;
      const without = wayWith(enabled.filter((each) => each !== optimization));
      assert.deepEqual((await play(failure.alone, without)).failures, []);
      return t.diagnostic(`seed ${seed}`);
    }
    assert.fail(`No statement of ${MOST_SEEDS} seeds showed the bug.`);
  });
}
