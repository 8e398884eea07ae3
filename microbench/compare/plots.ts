// Builds the Chart.js configuration of each plot. The configurations are plain data, so they can be embedded as JSON.

import type { TerminationMode } from '../../src/log-service/log-service.js';
import { figure } from '../../src/tools/harness/figures.js';
import { MODES, type ProfileResults } from './comparison.js';

export interface Plot {
  readonly type: 'bar' | 'scatter';
  readonly data: { readonly labels?: readonly unknown[]; readonly datasets: readonly object[] };
  readonly options: { readonly scales: Record<'x' | 'y', object> };
  /** A labelled line across the plot. */
  readonly rule?: { readonly y: number; readonly label: string };
}

interface Coordinates {
  readonly x: number;
  readonly y: number;
}

/** The two modes differ in the shape of their points too, for readers who cannot tell the colours apart. */
const STYLES = { coordinated: ['#0b69b7', 'circle'], uncoordinated: ['#d95f02', 'rectRot'] } as const;
const GREY = '#9aa1a9';
const BAR_COLOURS = ['#0b69b7', '#d95f02', '#2a7f62', GREY];
const CURVE_POINTS = 60;

const axis = (text: string, more: object = {}): object => ({ title: { display: true, text }, min: 0, ...more });

function lines(coordinatesOf: (mode: TerminationMode) => Coordinates[]): object[] {
  return MODES.map((mode) => {
    const [colour, pointStyle] = STYLES[mode];
    return {
      label: mode,
      data: coordinatesOf(mode),
      showLine: true,
      borderColor: colour,
      backgroundColor: colour,
      pointStyle,
      pointRadius: 5,
    };
  });
}

/** A group of bars for each label, with one bar of each series. A null leaves its bar out. */
export function barPlot(
  labels: readonly string[],
  unit: string,
  series: Record<string, readonly (number | null)[]>,
): Plot {
  const datasets = Object.entries(series).map(([label, data], index) => ({
    label,
    data,
    backgroundColor: BAR_COLOURS[index],
  }));
  return {
    type: 'bar',
    data: { labels, datasets },
    options: { scales: { x: { ticks: { autoSkip: false } }, y: axis(unit) } },
  };
}

export function ratioPlot({ profile, throughput }: ProfileResults): Plot {
  return {
    type: 'bar',
    data: {
      labels: throughput.map(({ disk, bytes, ratio }) => [
        `${figure(bytes)} B`,
        disk,
        ...(ratio === null ? ['not met'] : []),
      ]),
      datasets: [
        {
          label: `measured, profile ${profile}`,
          data: throughput.map((cell) => cell.ratio),
          backgroundColor: '#2a7f62',
        },
        { label: 'the paper', data: throughput.map((cell) => cell.paperRatio), backgroundColor: GREY },
      ],
    },
    options: {
      scales: {
        x: axis('Bytes written, and disk', { ticks: { autoSkip: false, maxRotation: 0 } }),
        y: axis('Coordinated ÷ uncoordinated', { suggestedMax: 1.5 }),
      },
    },
    rule: { y: 1, label: 'equal' },
  };
}

export function tpccPlot({ tpcc }: ProfileResults): Plot {
  const points = tpcc.flatMap((pair) => MODES.map((mode) => pair[mode]));
  const right = 1.2 * Math.max(...points.map((point) => point.tps.median));
  const top = 1.2 * Math.max(...points.map((point) => point.latencyMs.median));
  const littlesLaw = tpcc.map(({ coordinated: { clients } }) => {
    const left = (1000 * clients) / top;
    const rates = Array.from(
      { length: CURVE_POINTS + 1 },
      (_, index) => left * (right / left) ** (index / CURVE_POINTS),
    );
    return {
      label: `${clients} clients`,
      tag: String(clients),
      data: rates.map((x) => ({ x, y: (1000 * clients) / x })),
      showLine: true,
      borderColor: GREY,
      borderDash: [2, 4],
      borderWidth: 1.5,
      pointRadius: 0,
      pointHitRadius: 0,
    };
  });
  const measured = lines((mode) => tpcc.map((pair) => ({ x: pair[mode].tps.median, y: pair[mode].latencyMs.median })));
  const ticks = { includeBounds: false };
  return {
    type: 'scatter',
    data: { datasets: [...measured, ...littlesLaw] },
    options: {
      scales: {
        x: axis('Transactions a second (dotted: equal clients)', { max: right, ticks }),
        y: axis('Mean response time, ms', { max: top, ticks }),
      },
    },
  };
}

export function costPlot({ costs }: ProfileResults): Plot {
  return {
    type: 'scatter',
    data: { datasets: lines((mode) => costs.map((cost) => ({ x: cost.participants, y: cost[mode].messages }))) },
    options: {
      scales: { x: axis('Participants', { min: 1, ticks: { stepSize: 1 } }), y: axis('Messages for each transaction') },
    },
  };
}

export function delayPlot({ delays }: ProfileResults): Plot {
  return {
    type: 'scatter',
    data: {
      datasets: lines((mode) => delays.map((delay) => ({ x: delay.linkDelayMs, y: delay[mode].latencyMs.median }))),
    },
    options: { scales: { x: axis('Delay of each link, ms'), y: axis('Mean latency, ms') } },
  };
}
