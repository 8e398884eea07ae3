// A throwaway certificate authority and one certificate signed by it, made with openssl.

import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';

/** Returns the "tls" section of a configuration. */
export function makeCertificates(folder: string, hosts: readonly string[]): { ca: string; cert: string; key: string } {
  const openssl = (line: string): unknown => execFileSync('openssl', line.split(' '), { cwd: folder, stdio: 'pipe' });
  const newKey = '-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes';
  const names = hosts.map((host) => `${isIP(host) ? 'IP' : 'DNS'}:${host}`);
  writeFileSync(join(folder, 'names'), `subjectAltName=${names.join(',')}`);
  openssl(`req -x509 ${newKey} -days 2 -subj /CN=sprintdb-ca -keyout ca.key -out ca.pem`);
  openssl(`req ${newKey} -subj /CN=sprintdb -keyout node.key -out node.csr`);
  openssl('x509 -req -in node.csr -CA ca.pem -CAkey ca.key -CAcreateserial -days 2 -extfile names -out node.pem');
  return { ca: join(folder, 'ca.pem'), cert: join(folder, 'node.pem'), key: join(folder, 'node.key') };
}
