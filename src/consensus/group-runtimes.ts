// Lets a process have one client of a kind for each log group, although a service has only one listener. Each client
// gets a runtime of its own, in which it hears only the nodes of its group.

import type { Network, NodeId, Service } from '../runtime/network.js';
import type { Cancel, Runtime } from '../runtime/runtime.js';
import { groupOfNode, type LogGroup } from './log-groups.js';

type Receiver = (from: NodeId, message: never) => void;

/** With one group, that runtime is the given one. */
export function runtimesOfGroups(runtime: Runtime, groups: readonly LogGroup[]): Runtime[] {
  if (groups.length === 1) return [runtime];
  const { network } = runtime;
  const nodes = groups.flatMap(({ acceptors, coordinators }) => [...acceptors, ...coordinators]);
  const groupByNode = new Map(nodes.map((node) => [node, groupOfNode(node, groups)]));
  const services = new Map<string, { readonly receivers: Map<number | undefined, Receiver>; readonly stop: Cancel }>();

  function listen<Message>(group: number, service: Service<Message>, receive: Receiver): Cancel {
    const receivers = services.get(service.name)?.receivers ?? new Map<number | undefined, Receiver>();
    const stop =
      services.get(service.name)?.stop ??
      network.listen(service, (from, message) => receivers.get(groupByNode.get(from))?.(from, message as never));
    services.set(service.name, { receivers: receivers.set(group, receive), stop });
    return () => {
      if (!receivers.delete(group) || receivers.size > 0) return;
      services.delete(service.name);
      stop();
    };
  }

  return groups.map((_, group) => {
    const ofGroup: Network = {
      self: network.self,
      send: (to, service, message) => network.send(to, service, message),
      unsentBytes: (to) => network.unsentBytes?.(to) ?? 0,
      listen: (service, receive) => listen(group, service, receive),
      onDisconnect: (listener) => network.onDisconnect(listener),
    };
    return { ...runtime, network: ofGroup };
  });
}
