// Draws the state that the dashboard's server keeps. All text goes in as text, never as markup.

const POLL_MS = 500;
const LEAST_WINDOW_SECONDS = 30;

const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const figure = (value) =>
  value.toLocaleString('en', value < 10 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 0 });

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** Each entry of `lines` has a field of a sample, a label and a colour. Returns a function that redraws the plot. */
function plot(id, lines) {
  const axis = { grid: { color: colour('line') }, ticks: { color: colour('faint'), maxTicksLimit: 7 } };
  const ago = { ...axis.ticks, includeBounds: false, callback: (seconds) => (seconds === 0 ? 'now' : `${seconds} s`) };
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
        x: { ...axis, type: 'linear', bounds: 'data', suggestedMin: -LEAST_WINDOW_SECONDS, max: 0, ticks: ago },
        y: { ...axis, beginAtZero: true },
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

const drawThroughput = plot('throughput-plot', [
  ['commitsPerSecond', 'commits', 'accent'],
  ['abortsPerSecond', 'aborts', 'bad'],
]);
const drawLatency = plot('latency-plot', [
  ['p50Ms', 'median', 'accent'],
  ['p99Ms', '99th percentile', 'neutral'],
]);

function tone(isWell, isAlive) {
  if (isWell) return 'good';
  return isAlive ? 'neutral' : 'bad';
}

function nodeCard({ name, address, roles, up, ready, note, rssBytes }, { leader, shards }) {
  const memory = rssBytes === null ? '' : ` · ${figure(rssBytes / 1e6)} MB`;
  const card = element(
    'article',
    `node ${tone(ready, up)}`,
    element('h3', '', name),
    element('div', 'state', up ? (note ?? 'ready') : `down: ${note}`),
    element('div', 'detail', roles.join(', ')),
    element('div', 'detail', address + memory),
  );
  if (name === leader) card.append(element('div', 'leader', 'leader'));
  for (const { id, node, incarnation, standbys } of shards) {
    if (node === name) card.append(element('div', 'shard', `shard ${id} · incarnation ${incarnation}`));
    else if (up && standbys.includes(name)) card.append(element('div', 'standby', `shard ${id} · standby`));
  }
  return card;
}

function eventRow({ timeMs, kind, text }) {
  return element('li', kind, element('time', '', new Date(timeMs).toLocaleTimeString('en-GB')), text);
}

/** Replaces an element's children only if they have changed, so that the user's selection of text survives. */
function show(id, children) {
  const next = element('div', '', ...children);
  if (next.innerHTML !== byId(id).innerHTML) byId(id).replaceChildren(...children);
}

function showSummary(kind, text) {
  byId('summary').className = kind;
  show('summary', [text]);
}

function draw(state) {
  const { name, termination, shards, nodes, samples, events } = state;
  const last = samples.at(-1);
  showSummary(tone(state.survivesFailure, state.serving), state.summary);
  show('about', [`${name} · ${shards.length} ${shards.length === 1 ? 'shard' : 'shards'} · ${termination}`]);
  show(
    'nodes',
    nodes.map((node) => nodeCard(node, state)),
  );
  show('events', events.toReversed().map(eventRow));
  show('throughput', last ? [figure(last.commitsPerSecond)] : []);
  show('latency', last?.p50Ms ? [`median ${figure(last.p50Ms)}, p99 ${figure(last.p99Ms)}`] : []);
  drawThroughput(samples);
  drawLatency(samples);
}

async function refresh() {
  const state = await fetch(`/state${location.search}`)
    .then((response) => response.json())
    .catch(() => showSummary('bad', 'The dashboard has stopped. This is its last view.'));
  setTimeout(refresh, POLL_MS);
  if (state) draw(state);
}

refresh();
