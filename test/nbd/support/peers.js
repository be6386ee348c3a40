import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { scratch } from '../../support/images.js';
import { start, until } from '../../support/programs.js';

/** Both peers write their pid file once they are listening. */
async function startPeer(t, program, argsFor, socket = join(scratch(), 'peer')) {
  const pidFile = join(scratch(), 'pid');
  rmSync(socket, { force: true });
  const peer = start(t, program, argsFor(socket, pidFile));
  await until(() => {
    if (peer.exitCode !== null) throw new Error(`${program} ended:\n${peer.output}`);
    return existsSync(pidFile);
  });
  return Object.assign(peer, { socket, uri: `nbd+unix:///?socket=${socket}` });
}

export function startNbdkit(t, args, socket) {
  return startPeer(t, 'nbdkit', (path, pid) => ['-f', '-U', path, '-P', pid, ...args], socket);
}

export function startQemuNbd(t, args) {
  return startPeer(t, 'qemu-nbd', (path, pid) => ['-t', '-k', path, '--pid-file', pid, ...args]);
}
