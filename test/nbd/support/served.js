import { join } from 'node:path';
import { NbdClient } from '#dist/nbd/client.js';
import { NbdServer } from '#dist/nbd/server.js';
import { scratch, seededBytes } from '../../support/images.js';
import { MemoryDevice } from '../../support/memory-device.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;

/** A device that answers on the hot path whenever `isHot()` says so. */
export class HotDevice extends MemoryDevice {
  isHot = () => true;

  readNow(offset, target, start, length) {
    const hot = this.isHot();
    if (hot) this.bytes.copy(target, start, offset, offset + length);
    else target.fill(0xee, start, start + length);
    return hot;
  }

  writeNow(offset, source, start, length) {
    const hot = this.isHot();
    if (hot) source.copy(this.bytes, offset, start, start + length);
    return hot;
  }
}

export const filledDevice = (size = MiB, Kind = MemoryDevice) => new Kind(seededBytes(1, size));

/** Makes the matching requests wait until the returned function is called. */
export function stall(device, matches = () => true) {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  device.before = async (request) => (matches(request) ? released : undefined);
  return release;
}

export function recordingLog() {
  const lines = [];
  const record = (line) => lines.push(line);
  return { lines, debug() {}, info: record, warn: record, error: record };
}

/** Serves a device from this process until the test ends. */
export async function serve(t, device = filledDevice(), { endpoint, ...options } = {}) {
  const log = recordingLog();
  const server = new NbdServer(device, { log, ...options });
  const address = await server.listen(endpoint ?? { path: join(scratch(), 'nbd') });
  t.teardown(() => server.close());
  return { device, server, address, uri: server.uri(address), logged: log.lines };
}

export async function connectClient(t, uri, options) {
  const client = await NbdClient.connect(uri, options);
  t.teardown(() => client.close().catch(() => {}));
  return client;
}

/** Waits until `measure` has stopped changing, and gives its value. */
export async function plateau(measure) {
  for (let steady = 0, last; ; last = measure()) {
    await new Promise((resolve) => setTimeout(resolve, 10));
    steady = measure() === last ? steady + 1 : 0;
    if (steady === 10) return last;
  }
}
