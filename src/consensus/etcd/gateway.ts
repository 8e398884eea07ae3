// A client of etcd's JSON gateway. It uses one etcd member until that member fails, logs in if a user is configured,
// and repeats each request until it succeeds. A write that timed out may still be applied, even after a later write, so
// every request must be safe to apply twice or late.

import * as http from 'node:http';
import * as https from 'node:https';
import * as v from 'valibot';
import { isError } from '../../runtime/realm.js';
import type { Logger } from '../../runtime/runtime.js';
import { performance, sleep } from '../../runtime/timers.js';

const FIRST_TIMEOUT_MS = 2000;
const LONGEST_TIMEOUT_MS = 16_000;
const LONGEST_PAUSE_MS = 400;
/** Shorter failures are not reported, because an ordinary election in etcd takes about this long. */
const QUIET_MS = 1500;
const MAX_CONNECTIONS = 64;

const REMEDIES: readonly (readonly [RegExp, string])[] = [
  [/space exceeded/, 'its storage quota is used up: compact and defragment it, and run "etcdctl alarm disarm"'],
  [/user name is empty/, 'it wants a login: set "consensus.user"'],
  [/authentication failed/, 'check "consensus.user" and its password'],
  [/permission denied/, 'grant the user read and write access to the prefix'],
  [/too large|larger than max|too many operations/, 'do not lower its --max-request-bytes or --max-txn-ops'],
  [/CommonName/, 'with a login, the client certificate must have no common name'],
  [/^404 /, 'it must be version 3.4 or later, with --enable-grpc-gateway'],
];
const STALE_LOGIN = /invalid auth token|revision of auth store is old|user name is empty/;
const LOGIN_IS_OFF = /authentication is not enabled/;

/** What `call` returns for a failure that the caller wants to handle itself, instead of having the request repeated. */
export const REFUSED = Symbol('refused');

export interface GatewaySettings {
  readonly endpoints: readonly string[];
  readonly login?: { readonly name: string; readonly password: string } | undefined;
  /** PEM text. */
  readonly tls?: Pick<https.AgentOptions, 'ca' | 'cert' | 'key'> | undefined;
}

const refusal = v.object({ message: v.string() });
const session = v.object({ token: v.string() });

export class Gateway {
  readonly #settings: GatewaySettings;
  readonly #logger: Logger;
  readonly #plain = new http.Agent({ keepAlive: true, maxSockets: MAX_CONNECTIONS });
  readonly #secure: https.Agent;
  /** The latest failure of each request that is being repeated. */
  readonly #failing = new Map<object, { readonly sinceMs: number; readonly reason: string }>();
  #rotation = 0;
  #token: Promise<string> | undefined;
  #warned = false;
  #closed = false;

  constructor(settings: GatewaySettings, logger: Logger) {
    this.#settings = settings;
    this.#logger = logger;
    this.#secure = new https.Agent({ keepAlive: true, maxSockets: MAX_CONNECTIONS, ...settings.tls });
  }

  /** The reason why some request has been failing for longer than `QUIET_MS`, if one has. */
  get trouble(): string | undefined {
    const longAgoMs = performance.now() - QUIET_MS;
    return [...this.#failing.values()].find(({ sinceMs }) => sinceMs < longAgoMs)?.reason;
  }

  /** Returns undefined once the answer is no longer `wanted`, and `REFUSED` after a failure that matches `stopAt`. */
  async call<Answer>(
    path: string,
    request: object,
    schema: v.GenericSchema<unknown, Answer>,
    wanted: () => boolean,
    stopAt?: RegExp,
  ): Promise<Answer | typeof REFUSED | undefined> {
    const { endpoints } = this.#settings;
    const body = JSON.stringify(request);
    const sinceMs = performance.now();
    let timeoutMs = FIRST_TIMEOUT_MS;
    try {
      for (let attempt = 0; wanted() && !this.#closed; attempt++) {
        const rotation = this.#rotation;
        const endpoint = endpoints[rotation % endpoints.length] ?? '';
        const result = await this.#attempt(endpoint, path, body, schema, timeoutMs).catch((error: Error) => error);
        if (!isError(result)) return wanted() && !this.#closed ? result : undefined;
        if (this.#closed) break;
        if (stopAt?.test(result.message)) return REFUSED;
        // Requests that failed together advance the rotation by one member in all, not by one each.
        this.#rotation = Math.max(this.#rotation, rotation + 1);
        this.#noteFailure(request, sinceMs, endpoint, result);
        if (result.name === 'TimeoutError') timeoutMs = Math.min(timeoutMs * 1.5, LONGEST_TIMEOUT_MS);
        await sleep(Math.min(10 * 2 ** attempt, LONGEST_PAUSE_MS), undefined, { ref: false });
      }
      return undefined;
    } finally {
      if (this.#failing.delete(request) && this.#failing.size === 0) this.#warned = false;
    }
  }

  close(): void {
    this.#closed = true;
    this.#plain.destroy();
    this.#secure.destroy();
  }

  #noteFailure(request: object, sinceMs: number, endpoint: string, { message }: Error): void {
    const remedy = REMEDIES.find(([symptom]) => symptom.test(message))?.[1];
    const reason = `etcd at ${endpoint} failed (${message})${remedy ? `; ${remedy}` : ''}`;
    this.#failing.set(request, { sinceMs, reason });
    if (this.#warned || this.trouble === undefined) return;
    this.#warned = true;
    this.#logger.warn({}, reason);
  }

  async #attempt<Answer>(
    endpoint: string,
    path: string,
    body: string,
    schema: v.GenericSchema<unknown, Answer>,
    timeoutMs: number,
  ): Promise<Answer> {
    this.#token ??= this.#logIn(endpoint, timeoutMs);
    const pending = this.#token;
    let token: string | undefined;
    try {
      token = await pending;
      const answer = v.safeParse(schema, await this.#post(endpoint, path, body, token, timeoutMs));
      if (answer.success) return answer.output;
      throw new Error('its answer is not that of an etcd');
    } catch (error) {
      const loggedOut = token === undefined || STALE_LOGIN.test((error as Error).message);
      if (loggedOut && this.#token === pending) this.#token = undefined;
      throw error;
    }
  }

  /**
   * Returns the login token. It is empty if no user is configured, or etcd has authentication off. If etcd turns it on
   * later, it refuses the empty token, and the next attempt logs in.
   */
  async #logIn(endpoint: string, timeoutMs: number): Promise<string> {
    const { login } = this.#settings;
    if (!login) return '';
    try {
      return v.parse(session, await this.#post(endpoint, 'auth/authenticate', JSON.stringify(login), '', timeoutMs))
        .token;
    } catch (error) {
      if (!LOGIN_IS_OFF.test((error as Error).message)) throw error;
      this.#logger.warn({}, `etcd at ${endpoint} has authentication turned off, so "consensus.user" is not used`);
      return '';
    }
  }

  #post(endpoint: string, path: string, body: string, token: string, timeoutMs: number): Promise<unknown> {
    const secure = endpoint.startsWith('https:');
    // With this header, a member that is cut off from its leader fails the request at once instead of letting it wait.
    const headers = { 'grpc-metadata-hasleader': 'true', ...(token && { authorization: token }) };
    const options = { method: 'POST', headers, timeout: timeoutMs, agent: secure ? this.#secure : this.#plain };
    return new Promise((resolve, reject) => {
      const request = (secure ? https : http).request(`${endpoint}/v3/${path}`, options, (response) => {
        const chunks: Buffer[] = [];
        response.on('data', (chunk) => chunks.push(chunk)).on('error', reject);
        response.on('end', () => {
          const text = Buffer.concat(chunks).toString();
          const answer = parseJson(text);
          if (response.statusCode === 200) resolve(answer);
          else if (v.is(refusal, answer)) reject(new Error(answer.message));
          else reject(new Error(`${response.statusCode} ${text.trim().slice(0, 200)}`));
        });
      });
      request.on('timeout', () => {
        request.destroy(Object.assign(new Error(`no answer in ${timeoutMs} ms`), { name: 'TimeoutError' }));
      });
      request.on('error', reject).end(body);
    });
  }
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
