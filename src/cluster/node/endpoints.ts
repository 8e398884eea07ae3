// A node's HTTP endpoints for health, readiness and metrics. The node's server has already checked the caller's token.

import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ProcessReport } from './node-report.js';

export async function serveEndpoint(
  request: IncomingMessage,
  response: ServerResponse,
  report: () => ProcessReport,
): Promise<void> {
  const reply = (status: number, body: string, type = 'text/plain'): void => {
    const headers = { 'content-type': `${type}; charset=utf-8`, 'x-content-type-options': 'nosniff' };
    response.writeHead(status, headers).end(`${body.trimEnd()}\n`);
  };
  if (request.method !== 'GET' && request.method !== 'HEAD') return reply(405, 'Only GET is answered here.');
  switch (request.url?.split('?')[0]) {
    case '/healthz':
      return reply(200, 'ok');
    case '/readyz': {
      const { waitingFor } = report();
      return waitingFor === null ? reply(200, 'ready') : reply(503, `waiting for ${waitingFor}`);
    }
    case '/metrics': {
      const { renderMetrics } = await import('./metrics.js');
      return reply(200, await renderMetrics(report()), 'text/plain; version=0.0.4');
    }
    case '/report':
      return reply(200, JSON.stringify(report()), 'application/json');
    default:
      return reply(404, 'Not found. There are /healthz, /readyz and /metrics.');
  }
}
