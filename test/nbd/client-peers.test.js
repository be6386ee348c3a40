import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { readBytes } from '#dist/device/block-device.js';
import { scratch } from '../support/images.js';
import { must, needs } from '../support/programs.js';
import { exercise } from './support/exercise.js';
import { startNbdkit, startQemuNbd } from './support/peers.js';
import { connectClient, MiB } from './support/served.js';

const policy = (minimum, maximum) => [
  '--filter=blocksize-policy',
  'blocksize-error-policy=error',
  `blocksize-minimum=${minimum}`,
  `blocksize-preferred=${minimum}`,
  `blocksize-maximum=${maximum}`,
];

const NBDKITS = {
  'as it comes': [],
  'with simple replies': ['--no-sr'],
  'without fixed newstyle': ['--mask-handshake=0'],
  'with sectors of 512 and requests up to 4K': policy(512, 4096),
  'with blocks of 64K and no more': policy(65536, 65536),
  'with 4K blocks and no WRITE_ZEROES': ['--filter=nozero', ...policy(4096, MiB)],
};

for (const [how, args] of Object.entries(NBDKITS)) {
  t.test(`the client agrees with an array on nbdkit ${how}`, needs('nbdkit'), async (t) => {
    const isFlag = (arg) => arg.startsWith('--');
    const parameters = args.filter((arg) => !isFlag(arg));
    const { uri } = await startNbdkit(t, [...args.filter(isFlag), 'memory', '2M', ...parameters]);
    t.same((await exercise(await connectClient(t, uri))).wrong, []);
  });
}

t.test("nbdkit's errors fail one request each", needs('nbdkit'), async (t) => {
  const trigger = join(scratch(), 'fail');
  const errors = ['error=ENOSPC', 'error-rate=100%', `error-file=${trigger}`];
  const { uri } = await startNbdkit(t, ['--filter=error', 'memory', '1M', ...errors]);
  const client = await connectClient(t, uri);
  writeFileSync(trigger, '');
  await t.rejects(client.write(0, Buffer.from('x')), { code: 'ENOSPC' });
  await t.rejects(readBytes(client, 0, MiB), { code: 'ENOSPC' });
  rmSync(trigger);
  t.same((await exercise(client, { steps: 80 })).wrong, []);
});

t.test(
  'a killed nbdkit that comes back empty gets every unflushed byte',
  needs('nbdkit'),
  async (t) => {
    const args = ['memory', '1M'];
    const first = await startNbdkit(t, args);
    const client = await connectClient(t, first.uri, { reconnectMs: 60_000 });
    const flush = client.flush;
    client.flush = async () => {};
    const { model } = await exercise(client, { steps: 160 });
    first.kill('SIGKILL');
    await first.ended;
    const flushed = flush.call(client);
    await startNbdkit(t, args, first.socket);
    await flushed;
    t.ok((await readBytes(await connectClient(t, first.uri), 0, MiB)).equals(model));
  },
);

t.test('a qcow2 image is a store through qemu-nbd', needs('qemu-nbd', 'qemu-img'), async (t) => {
  const [image, raw] = ['a.qcow2', 'a.raw'].map((name) => join(scratch(), name));
  await must('qemu-img', ['create', '-f', 'qcow2', image, '4M']);
  const server = await startQemuNbd(t, ['-f', 'qcow2', '--discard=unmap', image]);
  const client = await connectClient(t, server.uri);
  t.same(await client.allocation(3, MiB), [{ length: MiB, hole: true, zero: true }]);
  await client.zero(0, MiB, { fastOnly: true });
  const { model, wrong } = await exercise(client);
  t.same(wrong, []);
  await client.close();
  server.kill('SIGKILL');
  await server.ended;
  await must('qemu-img', ['convert', '-O', 'raw', image, raw]);
  t.ok(readFileSync(raw).equals(model));
});
