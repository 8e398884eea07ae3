// The receiving half of a `Network`: it keeps the listener of each service, and the listeners for disconnects.

import { invariant } from '../invariant.js';
import type { NodeId, Service } from '../network.js';
import type { Cancel } from '../runtime.js';

export interface Listener {
  readonly service: Service<unknown>;
  readonly receive: (from: NodeId, message: unknown) => void;
}

export class Dispatcher {
  readonly #listeners = new Map<string, Listener>();
  readonly #disconnectListeners = new Set<(peer: NodeId) => void>();

  listen<Message>(service: Service<Message>, receive: (from: NodeId, message: Message) => void): Cancel {
    invariant(!this.#listeners.has(service.name), `the service ${service.name} has one listener`);
    const listener = { service, receive } as Listener;
    this.#listeners.set(service.name, listener);
    return () => {
      if (this.#listeners.get(service.name) === listener) this.#listeners.delete(service.name);
    };
  }

  onDisconnect(listener: (peer: NodeId) => void): Cancel {
    this.#disconnectListeners.add(listener);
    return () => void this.#disconnectListeners.delete(listener);
  }

  protected listenerOf(service: string): Listener | undefined {
    return this.#listeners.get(service);
  }

  protected disconnected(peer: NodeId): void {
    for (const listener of this.#disconnectListeners) listener(peer);
  }

  /** Nothing is delivered afterwards. */
  close(): void {
    this.#listeners.clear();
    this.#disconnectListeners.clear();
  }
}
