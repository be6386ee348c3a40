import { copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratch } from '../../support/images.js';
import { must } from '../../support/programs.js';

const NEW_KEY = '-x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256'.split(' ');
const LEAF = ['basicConstraints=critical,CA:FALSE', 'keyUsage=digitalSignature,keyEncipherment'];
const EXTENSIONS = {
  ca: ['keyUsage=critical,keyCertSign,cRLSign'],
  server: [...LEAF, 'extendedKeyUsage=serverAuth', 'subjectAltName=DNS:localhost,IP:127.0.0.1'],
  client: [...LEAF, 'extendedKeyUsage=clientAuth'],
};

/** A new authority with a server and a client, in a folder laid out as for nbdkit and qemu. */
export async function makeCertificates() {
  const folder = scratch();
  for (const [role, extensions] of Object.entries(EXTENSIONS)) {
    const signer = role === 'ca' ? [] : ['-CA', 'ca-cert.pem', '-CAkey', 'ca-key.pem'];
    const files = ['-keyout', `${role}-key.pem`, '-out', `${role}-cert.pem`];
    const added = extensions.flatMap((extension) => ['-addext', extension]);
    const args = ['req', ...NEW_KEY, '-subj', `/CN=${role}`, ...signer, ...files, ...added];
    await must('openssl', args, { cwd: folder });
  }
  return folder;
}

/** A folder put together from others' files, given as `{ name: folder }`. */
export function mixCertificates(files) {
  const folder = scratch();
  for (const [name, from] of Object.entries(files)) {
    copyFileSync(join(from, name), join(folder, name));
  }
  return folder;
}

/** Writes a ca-crl.pem that revokes the folder's client. */
export async function revokeClient(folder) {
  const config = '[ca]\ndefault_ca=a\n[a]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=2\n';
  writeFileSync(join(folder, 'ca.conf'), config);
  writeFileSync(join(folder, 'index'), '');
  const ca = ['ca', '-config', 'ca.conf', '-cert', 'ca-cert.pem', '-keyfile', 'ca-key.pem'];
  await must('openssl', [...ca, '-revoke', 'client-cert.pem'], { cwd: folder });
  await must('openssl', [...ca, '-gencrl', '-out', 'ca-crl.pem'], { cwd: folder });
}
