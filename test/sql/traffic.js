// Counts the rows that travel from the shards to the client of an embedded database, by watching its network.

import { moduleUrl } from './checkout.js';

const { LocalNetwork } = await import(moduleUrl('runtime/process/local-network.js'));
const { decode } = await import(moduleUrl('runtime/codec.js'));

/** Gives the rows that all shards send while `action` runs. No other database may be at work meanwhile. */
export async function rowsSentDuring(action) {
  const { send } = LocalNetwork.prototype;
  let rows = 0;
  LocalNetwork.prototype.send = function (to, service, message) {
    if (service.name === 'shard-reply' && message.type === 'answer') rows += rowsOfAnswer(message.answer);
    send.call(this, to, service, message);
  };
  try {
    await action();
    return rows;
  } finally {
    LocalNetwork.prototype.send = send;
  }
}

function rowsOfAnswer({ output, outputs = output ? [output] : [] }) {
  const results = outputs.flatMap((each) => (each instanceof Uint8Array ? decode(each) : each).results ?? []);
  const lists = results.flatMap(({ rows = [], images = [], page }) => [
    rows,
    ...images.map((table) => table.rows),
    page ? decode(page) : [],
  ]);
  return lists.reduce((total, list) => total + list.length, 0);
}
