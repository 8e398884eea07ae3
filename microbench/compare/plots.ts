// Chart.js configurations of the findings. They are plain data, so the page needs no code to make them.

import { figure } from '../../src/tools/harness/figures.js';
import type { Termination } from '../../src/tools/harness/testbed.js';
import { type Findings, MODES } from './comparison.js';

export interface Plot {
  readonly type: 'bar' | 'scatter';
  readonly data: { readonly labels?: readonly unknown[]; readonly datasets: readonly object[] };
  readonly options: { readonly scales: Record<'x' | 'y', object> };
}

interface Spot {
  readonly x: number;
  readonly y: number;
}

/** They differ in shape too, for those who cannot tell the colours apart. */
const LOOKS = { coordinated: ['#0b69b7', 'circle'], uncoordinated: ['#d95f02', 'rectRot'] } as const;
const GREY = '#9aa1a9';
const CURVE_SPOTS = 60;

const axis = (text: string, more: object = {}): object => ({ title: { display: true, text }, min: 0, ...more });

function lines(spotsOf: (mode: Termination) => Spot[]): object[] {
  return MODES.map((mode) => {
    const [colour, pointStyle] = LOOKS[mode];
    return {
      label: mode,
      data: spotsOf(mode),
      showLine: true,
      borderColor: colour,
      backgroundColor: colour,
      pointStyle,
      pointRadius: 5,
    };
  });
}

export function ratioPlot({ profile, throughput }: Findings): Plot {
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
        y: axis('Coordinated ÷ uncoordinated'),
      },
    },
  };
}

export function tpccPlot({ tpcc }: Findings): Plot {
  const points = tpcc.flatMap((pair) => MODES.map((mode) => pair[mode]));
  const right = 1.2 * Math.max(...points.map((point) => point.tps.median));
  const top = 1.2 * Math.max(...points.map((point) => point.latencyMs.median));
  const littlesLaw = tpcc.map(({ coordinated: { clients } }) => {
    const left = (1000 * clients) / top;
    const rates = Array.from({ length: CURVE_SPOTS + 1 }, (_, index) => left * (right / left) ** (index / CURVE_SPOTS));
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

export function costPlot({ costs }: Findings): Plot {
  return {
    type: 'scatter',
    data: { datasets: lines((mode) => costs.map((cost) => ({ x: cost.participants, y: cost[mode].messages }))) },
    options: {
      scales: { x: axis('Participants', { min: 1, ticks: { stepSize: 1 } }), y: axis('Messages for each transaction') },
    },
  };
}

export function delayPlot({ delays }: Findings): Plot {
  return {
    type: 'scatter',
    data: {
      datasets: lines((mode) => delays.map((delay) => ({ x: delay.linkDelayMs, y: delay[mode].latencyMs.median }))),
    },
    options: { scales: { x: axis('Delay of each link, ms'), y: axis('Mean latency, ms') } },
  };
}
