// Parses addresses as the configuration writes them: "host:port", with an IPv6 host in brackets.

import { BlockList, isIP, isIPv6 } from 'node:net';

export interface HostAndPort {
  readonly host: string;
  readonly port: number;
}

const ADDRESS = /^(?:\[([0-9a-f:.]+)\]|([a-z0-9_][a-z0-9_.-]{0,252})):(\d{1,5})$/i;

export function isAddress(text: string): boolean {
  const [, ipv6, name, port] = ADDRESS.exec(text) ?? [];
  const hasHost = ipv6 === undefined ? name !== undefined : isIPv6(ipv6);
  return hasHost && Number(port) > 0 && URL.canParse(`http://${text}`);
}

export function splitAddress(address: string): HostAndPort {
  const [, ipv6, name = '', port] = ADDRESS.exec(address) ?? [];
  return { host: ipv6 ?? name, port: Number(port) };
}

/** The only name that counts as loopback is "localhost", because what another name resolves to can change. */
export function isLoopback(host: string): boolean {
  if (isIP(host) === 0) return host.toLowerCase() === 'localhost';
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return loopback.check(host, isIPv6(host) ? 'ipv6' : 'ipv4');
}
