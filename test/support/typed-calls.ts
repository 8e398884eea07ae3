// An application that is only compiled, to check the types of `call` and `callAll`.

import {
  connect,
  type Database,
  type ManualTransaction,
  open,
  procedure,
  sqlFunction,
  type Transaction,
} from 'sprintdb';

const procedures = {
  deposit: procedure({ key: (args: { id: number; amount: number }) => args.id, run: () => ({ balance: 1 }) }),
  owner: procedure({ key: (id: number) => id, run: () => 'ada' }),
  ping: procedure({ key: () => 0, run: () => true }),
  upper: sqlFunction((text: string) => text.toUpperCase()),
};
const args = { id: 1, amount: 5 };

type Same<One, Other> =
  (<Any>() => Any extends One ? 1 : 2) extends <Any>() => Any extends Other ? 1 : 2 ? true : false;
declare function typeOf<Actual>(value: Actual): { is<Wanted>(same: Same<Actual, Wanted>): void };

// With the module's type named, every call is checked.
const checked = await connect<typeof procedures>('cluster.config.json');
typeOf(await checked.call('deposit', args, { timeoutMs: 1 })).is<{ balance: number }>(true);
typeOf(await checked.call('ping')).is<boolean>(true);
typeOf(await checked.call<Date>('other', 1)).is<Date>(true);
typeOf(await checked.callAll([['deposit', args], ['owner', 1], ['ping']])).is<[{ balance: number }, string, boolean]>(
  true,
);
typeOf(await checked.callAll([1, 2].map((id) => ['owner', id] as const))).is<string[]>(true);
typeOf(await checked.transaction((tx) => tx.call('owner', 1, { commit: true }))).is<string>(true);
typeOf(await (await checked.begin()).call('owner', 1)).is<string>(true);
// @ts-expect-error There is no such procedure.
await checked.call('upper', 'a');
// @ts-expect-error The amount is missing.
await checked.call('deposit', { id: 1 });
// @ts-expect-error The arguments are missing.
await checked.call('owner');
// @ts-expect-error These are another procedure's arguments.
await checked.callAll([['owner', args]]);
// @ts-expect-error The key is a number.
await checked.transaction((tx) => tx.call('owner', 'one'));
// @ts-expect-error The result is a string.
export const wrong: number = await checked.call('owner', 1);
// @ts-expect-error An embedded database is checked in the same way.
await (await open<typeof procedures>(':memory:', { procedures })).call('owner', 'one');

// With only the module given, results are inferred.
let inferred = await open(':memory:', { procedures });
const balance = await inferred.call('deposit', args);
typeOf(balance).is<{ balance: number }>(true);
const [credited, name] = await inferred.callAll([
  ['deposit', args],
  ['owner', 1],
]);
typeOf(credited).is<{ balance: number }>(true);
typeOf(name).is<string>(true);
const inside = await inferred.transaction((tx) => tx.call('owner', 1));
typeOf(inside).is<string>(true);

// Whatever compiles without these types compiles with them.
export const annotated: Date = await inferred.call('owner', 1);
export const several: [Date] = await inferred.callAll([['owner', 1]]);
export const asserted = (await inferred.call('owner', 1)) as Date;
typeOf(await inferred.call<'owner'>('owner', 1)).is<'owner'>(true);
typeOf(await inferred.callAll<[Date]>([['owner', 1]])).is<[Date]>(true);
await inferred.call(name, 1);
await inferred.call('deposit', { id: 1, amount: undefined });
await inferred.callAll([['missing']]);
await inferred.transaction((tx: Transaction) => tx.call('missing'));
export const manual: ManualTransaction[] = [await inferred.begin(), await checked.begin()];
export const plain: Database[] = [checked, inferred, await open('./data', { procedures: new URL('file:///p.js') })];
typeOf(await open('./data', { procedures: './p.js' })).is<Database>(true);
export const opened: Awaited<ReturnType<typeof open>> = await connect('cluster.config.json');
inferred = opened;
