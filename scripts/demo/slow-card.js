// The operating system would answer from memory at once, and leave the cache nothing to show.
import { setTimeout as sleep } from 'node:timers/promises';
import { FileDevice } from '#dist/device/file-device.js';
import { NbdServer } from '#dist/nbd/server.js';

const REQUEST_MS = 2;
const BYTES_A_MS = 40_000;

/** Serves an image at about the speed of a card reader. */
export async function serveSlowly(image, path) {
  const file = await FileDevice.open(image, { readOnly: false });
  const slowly = (op) => async (offset, bytes) => {
    await sleep(REQUEST_MS + bytes.length / BYTES_A_MS);
    await file[op](offset, bytes);
  };
  const direct = ['flush', 'trim', 'zero', 'prefetch', 'allocation'];
  const server = new NbdServer({
    size: file.size,
    readOnly: false,
    read: slowly('read'),
    write: slowly('write'),
    ...Object.fromEntries(direct.map((op) => [op, file[op].bind(file)])),
  });
  const stop = () => server.close().then(() => file.close());
  return { uri: server.uri(await server.listen({ path })), stop };
}
