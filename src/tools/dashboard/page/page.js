// Draws the state that the dashboard's server keeps. Each panel is a function of that state, listed in `PANELS`. All
// text goes in as text, never as markup.

const POLL_MS = 500;
const REQUEST_TIMEOUT_MS = 5000;
const STALE_MS = 4000;
const LEAST_WINDOW_SECONDS = 30;
/** With more shards than this, the page shows each by its number alone. */
const MAX_DESCRIBED_SHARDS = 8;

const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const figure = (value) =>
  value.toLocaleString('en', value < 10 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 0 });
const size = (bytes) => (bytes < 1e6 ? `${figure(bytes / 1e3)} kB` : `${figure(bytes / 1e6)} MB`);
const duration = (ms) => (ms < 1000 ? `${figure(ms)} ms` : `${figure(ms / 1000)} s`);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** Replaces only the children that have changed, so that the user's selection of text survives. */
function show(id, children) {
  const next = element('div', '', ...children);
  if (next.innerHTML !== byId(id).innerHTML) patch(byId(id), next);
}

/** Changes elements in place where it can, because a list that is replaced loses the position it was scrolled to. */
function patch(shown, next) {
  const [olds, news] = [[...shown.childNodes], [...next.childNodes]];
  news.forEach((child, index) => {
    const old = olds[index];
    if (old === undefined) shown.append(child);
    else if (old.cloneNode().isEqualNode(child.cloneNode())) patch(old, child);
    else old.replaceWith(child);
  });
  for (const old of olds.slice(news.length)) old.remove();
}

function tone(isWell, isAlive) {
  if (isWell) return 'good';
  return isAlive ? 'neutral' : 'bad';
}

/** Each entry of `columns` has a heading, a class, and a function that gives a row's text or elements. */
function table(columns, rows) {
  const cell = (row, [, className, contentOf]) => {
    const made = element('td', className, ...[contentOf(row) ?? '–'].flat());
    if (className === 'name' || className === 'filling') made.title = made.textContent;
    return made;
  };
  return element(
    'table',
    '',
    element(
      'thead',
      '',
      element('tr', '', ...columns.map(([heading, className]) => element('th', className, heading))),
    ),
    element('tbody', '', ...rows.map((row) => element('tr', '', ...columns.map((column) => cell(row, column))))),
  );
}

const remark = (text) => element('p', 'remark', text);

// The plots

/** Each entry of `lines` has a field of a sample, a label and a colour. Returns a function that redraws the plot. */
function plot(id, lines, yAxis) {
  const grid = { color: colour('line') };
  const ticks = { color: colour('faint'), maxTicksLimit: 7 };
  const ago = (seconds) => (seconds === 0 ? 'now' : `${seconds} s`);
  const datasets = lines.map(([, label, name]) => ({
    label,
    borderColor: colour(name),
    backgroundColor: colour(name),
  }));
  const chart = new Chart(byId(id), {
    type: 'line',
    data: { datasets },
    options: {
      animation: false,
      maintainAspectRatio: false,
      elements: { point: { radius: 0 }, line: { borderWidth: 2 } },
      interaction: { mode: 'index', intersect: false },
      plugins: { legend: { position: 'bottom', labels: { color: colour('faint'), boxWidth: 12, boxHeight: 2 } } },
      scales: {
        x: {
          type: 'linear',
          bounds: 'data',
          suggestedMin: -LEAST_WINDOW_SECONDS,
          max: 0,
          grid,
          ticks: { ...ticks, maxRotation: 0, autoSkip: false, callback: ago },
          afterBuildTicks: placeTimeTicks,
        },
        y: { ...yAxis, grid, ticks: { ...ticks, callback: figure } },
      },
    },
  });
  return (samples) => {
    const nowMs = samples.at(-1)?.timeMs;
    lines.forEach(([field], index) => {
      datasets[index].data = samples.map((sample) => ({ x: (sample.timeMs - nowMs) / 1000, y: sample[field] }));
    });
    chart.update();
  };
}

/** Counts back from now in round steps, each wide enough for a label. */
function placeTimeTicks(axis) {
  const leastStep = -axis.min / Math.max(1, Math.floor(axis.chart.width / 90));
  const step = [5, 10, 15, 30].find((seconds) => seconds >= leastStep) ?? 60 * Math.ceil(leastStep / 60);
  const steps = Math.floor(-axis.min / step);
  axis.ticks = Array.from({ length: steps + 1 }, (_, index) => ({ value: (index - steps) * step }));
}

/** Makes a logarithmic axis span whole powers of ten, with a tick at each. */
function placeDecadeTicks(axis) {
  const [low, high] = [Math.floor(Math.log10(axis.min)), Math.ceil(Math.log10(axis.max))];
  [axis.min, axis.max] = [10 ** low, 10 ** high];
  axis.ticks = Array.from({ length: high - low + 1 }, (_, index) => ({ value: 10 ** (low + index) }));
}

const plotThroughput = plot(
  'throughput-plot',
  [
    ['commitsPerSecond', 'commits', 'accent'],
    ['abortsPerSecond', 'aborts on shards', 'bad'],
  ],
  { beginAtZero: true },
);

// On a linear axis, one failover of a second would flatten two minutes of ordinary latencies.
const plotLatency = plot(
  'latency-plot',
  [
    ['p50Ms', 'median', 'accent'],
    ['p99Ms', '99th percentile', 'neutral'],
  ],
  { type: 'logarithmic', suggestedMin: 1, suggestedMax: 10, afterBuildTicks: placeDecadeTicks },
);

// The panels

function drawAbout({ name, termination, rounds, fallback, shards }) {
  const mode = `${termination} · ${rounds} rounds${fallback ? ' (fallen back)' : ''}`;
  show('about', [`${name} · ${shards.length} ${shards.length === 1 ? 'shard' : 'shards'} · ${mode}`]);
}

function drawThroughput({ samples }) {
  const last = samples.at(-1);
  show('throughput', last ? [figure(last.commitsPerSecond)] : []);
  plotThroughput(samples);
}

function drawLatency({ samples }) {
  const last = samples.at(-1);
  show('latency', last?.p50Ms ? [`median ${figure(last.p50Ms)}, p99 ${figure(last.p99Ms)}`] : []);
  plotLatency(samples);
}

function drawNodes({ nodes, leader, groups, shards }) {
  const chip = (className, id, detail) => {
    const title = `shard ${id} · ${detail}`;
    return Object.assign(element('div', className, shards.length > MAX_DESCRIBED_SHARDS ? id : title), { title });
  };
  const cards = nodes.map((node) => {
    const served = shards.filter((shard) => shard.node === node.name);
    const followed = shards.filter(
      (shard) => node.up && shard.node !== node.name && shard.standbys.includes(node.name),
    );
    return nodeCard(node, node.name === (groups?.[node.group]?.leader ?? leader), [
      ...served.map(({ id, serving, incarnation }) =>
        serving ? chip('shard', id, `incarnation ${incarnation}`) : chip('shard stalled', id, 'cannot commit'),
      ),
      ...followed.map(({ id }) => chip('standby', id, 'standby')),
    ]);
  });
  const unserved = shards.filter(({ node }) => node === null).map(({ id }) => chip('shard stalled', id, 'not served'));
  if (unserved.length > 0) {
    cards.push(element('article', 'node bad', element('h3', '', 'On no node'), element('div', 'shards', ...unserved)));
  }
  show('nodes', cards);
}

function nodeCard({ name, address, roles, group, up, ready, drained, note, rssBytes }, isLeader, chips) {
  const memory = rssBytes === null ? '' : ` · ${size(rssBytes)}`;
  const card = element(
    'article',
    `node ${tone(ready, up)}`,
    element('h3', '', name),
    element('div', 'state', up ? (note ?? (drained ? 'drained' : 'ready')) : `down: ${note}`),
    element('div', 'detail', roles.join(', ') + (group === undefined ? '' : ` · group ${group}`)),
    element('div', 'detail', address + memory),
  );
  if (isLeader) card.append(element('div', 'leader', 'leader'));
  if (chips.length > 0) card.append(element('div', 'shards', ...chips));
  return card;
}

function drawEvents({ events }) {
  const row = ({ timeMs, kind, text }) =>
    element('li', kind, element('time', '', new Date(timeMs).toLocaleTimeString('en-GB')), text);
  show('events', events.toReversed().map(row));
}

function drawUsage({ shards, usage }) {
  const sizes = usage.map(({ bytes }) => bytes ?? 0);
  const largest = Math.max(1, ...sizes);
  const bar = (text, value) => [text, Object.assign(element('meter', ''), { value })];
  const ifKnown = (value, describe) => (value === undefined ? undefined : describe(value));
  const columns = [
    ['Shard', '', ({ id }) => id],
    ['Node', 'filling', ({ node }) => node],
    ['Size', 'number', ({ bytes }) => ifKnown(bytes, () => bar(size(bytes), bytes / largest))],
    ['Busy', 'number', ({ load }) => ifKnown(load, () => bar(`${Math.round(100 * load)}%`, load))],
    ['Steps/s', 'number', ({ stepsPerSecond }) => ifKnown(stepsPerSecond, figure)],
  ];
  const rows = shards.map((shard) => ({ ...shard, ...usage[shard.id] }));
  const isWhole = usage.every(({ bytes }) => bytes !== undefined);
  show('size', isWhole ? [size(sizes.reduce((sum, bytes) => sum + bytes, 0))] : []);
  show('usage', [table(columns, rows)]);
}

/** Stands in for a part of `work` that the server has not read yet, or could not read. */
const lacking = (work) => remark(work ? 'Not every data node answers.' : 'Asking the data nodes…');

function drawBlocking({ work }) {
  if (!work?.blocking) return show('blocking', [lacking(work)]);
  const { transactions, omitted, silentShards } = work.blocking;
  const columns = [
    ['Transaction', '', ({ id }) => id],
    ['Client', 'name', ({ client }) => client],
    ['Age', 'number', ({ ageMs }) => duration(ageMs)],
    ['State', '', ({ state, waitsFor }) => (waitsFor === null ? state : `waits for ${waitsFor}`)],
    ['Blocks', 'number', ({ blocks }) => (blocks > 0 ? figure(blocks) : undefined)],
    ['Latest statement', 'filling', ({ statement }) => statement],
  ];
  show('blocking', [
    ...(silentShards === null ? [] : [remark(`The node of shard ${silentShards} does not answer, and is left out.`)]),
    transactions.length > 0 ? table(columns, transactions) : remark('No transaction waits for another.'),
    ...(omitted > 0 ? [remark(`${figure(omitted)} more are in sprintdb_activity.`)] : []),
  ]);
}

function drawSlowest({ work }) {
  if (!work?.slowest) return show('slowest', [lacking(work)]);
  const columns = [
    ['Statement', 'filling', ({ statement }) => statement],
    ['Longest', 'number', ({ maxMs }) => duration(maxMs)],
    ['Mean', 'number', ({ meanMs }) => (meanMs === null ? undefined : duration(meanMs))],
    ['Total', 'number', ({ totalMs }) => duration(totalMs)],
    ['Calls', 'number', ({ calls }) => figure(calls)],
    ['Conflicts', 'number', ({ conflicts }) => figure(conflicts)],
  ];
  show('slowest', [work.slowest.length > 0 ? table(columns, work.slowest) : remark('No statement has run yet.')]);
}

const PANELS = [drawAbout, drawThroughput, drawLatency, drawNodes, drawUsage, drawEvents, drawBlocking, drawSlowest];

// The connection to the dashboard's server

/** The latest state, and when it arrived. A state that the server merely repeats does not count. */
let latest = { state: undefined, arrivedMs: performance.now() };
/** Why the last request failed, if it did. */
let problem;

/** Runs on a timer of its own, because a request that hangs reports nothing. */
function drawSummary() {
  const { state, arrivedMs } = latest;
  const isStale = problem !== undefined || performance.now() - arrivedMs > STALE_MS;
  document.body.classList.toggle('stale', isStale);
  if (isStale) {
    const age = state
      ? `These figures are stale: they date from ${new Date(state.timeMs).toLocaleTimeString('en-GB')}.`
      : '';
    byId('summary').className = 'bad';
    show('summary', [`${age} ${problem ?? 'The dashboard sends nothing new.'}`.trim()]);
  } else if (state) {
    byId('summary').className = tone(state.survivesFailure && state.warnings.length === 0, state.serving);
    show('summary', [[state.summary, ...state.warnings].join(' ')]);
  }
}

async function fetchState() {
  try {
    const response = await fetch(`/state${location.search}`, { signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) });
    if (response.ok) return { state: await response.json() };
    if (response.status !== 401) return { problem: `The dashboard answers with status ${response.status}.` };
    return { problem: "The dashboard refuses this page's key. Open the address that it printed when it last started." };
  } catch (error) {
    const isHung = error.name === 'TimeoutError';
    return { problem: isHung ? 'The dashboard does not answer.' : 'The dashboard has stopped, or cannot be reached.' };
  }
}

async function refresh() {
  const answer = await fetchState();
  setTimeout(refresh, POLL_MS);
  problem = answer.problem;
  if (answer.state && answer.state.timeMs !== latest.state?.timeMs) {
    latest = { state: answer.state, arrivedMs: performance.now() };
    for (const draw of PANELS) draw(answer.state);
  }
  drawSummary();
}

setInterval(drawSummary, POLL_MS);
refresh();
