import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { readBytes } from '#dist/device/block-device.js';
import { NbdClient } from '#dist/nbd/client.js';
import { blankImage, mountForTest, needsLoopDevices } from '../support/disks.js';
import { seededBytes } from '../support/images.js';
import { startServer } from '../support/server.js';
import { KiB, MiB } from './fixtures.js';

const data = seededBytes(1, 512 * KiB);

/** A server whose sparse image is on a disk with no room for `data`, which a client has written. */
async function writeToFullDisk(t) {
  const folder = await mountForTest(t, ['-t', 'tmpfs', '-o', 'size=1M', 'small']);
  const image = blankImage(8 * MiB, folder);
  const filler = join(folder, 'filler');
  writeFileSync(filler, Buffer.alloc(900 * KiB));
  const server = await startServer(t, image);
  const client = await NbdClient.connect(server.uri);
  await client.write(MiB, data);
  await t.rejects(client.flush(), { code: 'ENOSPC' });
  return { image, filler, server, client };
}

t.test(
  'on a full disk, flushes fail until there is room for the data',
  needsLoopDevices,
  async (t) => {
    const { image, filler, server, client } = await writeToFullDisk(t);
    t.ok((await readBytes(client, MiB, data.length)).equals(data), 'it still reads back');
    rmSync(filler);
    await client.close();
    t.ok(
      readFileSync(image)
        .subarray(MiB, MiB + data.length)
        .equals(data),
    );
    t.equal(await server.stop(), 0);
  },
);

t.test('a server that stops with data that found no room says so', needsLoopDevices, async (t) => {
  const { server, client } = await writeToFullDisk(t);
  await t.rejects(client.close(), { code: 'ENOSPC' });
  t.equal(await server.stop(), 1);
  t.match(server.output, /^dosfs: 512 KiB of writes could not be stored: .*no space left/m);
});
