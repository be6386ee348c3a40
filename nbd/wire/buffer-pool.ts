import { MiB } from '../../device/sizes.js';

const SMALLEST_POWER = 9;
/** The most that is kept idle. It has to cover what one flush of a client's journal frees. */
const MAX_IDLE_BYTES = 40 * MiB;

/**
 * Idle buffers, by the power of two that is their size. The collector frees dropped buffers so
 * late that a stream of them would double our memory, so payloads are recycled here. The last one
 * given back is the first taken, since it is likeliest to be in the processor's cache.
 */
const idle: Buffer[][] = Array.from({ length: 32 }, () => []);
let idleBytes = 0;

function powerFor(length: number): number {
  return length <= 1 << SMALLEST_POWER ? SMALLEST_POWER : 32 - Math.clz32(length - 1);
}

/** The size of the buffer that `takeBuffer(length)` gives. */
export function capacityFor(length: number): number {
  return 1 << powerFor(length);
}

/** A buffer of at least `length` bytes, with old contents. */
export function takeBuffer(length: number): Buffer {
  const buffer = idle[powerFor(length)].pop();
  if (!buffer) return Buffer.allocUnsafeSlow(capacityFor(length));
  idleBytes -= buffer.length;
  return buffer;
}

/** Takes back what `takeBuffer` gave, once nothing refers to it. */
export function recycleBuffer(buffer: Buffer): void {
  const own = idle[powerFor(buffer.length)];
  if (idleBytes + buffer.length > MAX_IDLE_BYTES) dropAllBut(own);
  if (idleBytes + buffer.length > MAX_IDLE_BYTES) return;
  own.push(buffer);
  idleBytes += buffer.length;
}

/** Sizes that an earlier workload used must not crowd out the one in use. */
function dropAllBut(kept: Buffer[]): void {
  for (const buffers of idle) {
    if (buffers !== kept) buffers.length = 0;
  }
  idleBytes = kept.length * (kept.at(0)?.length ?? 0);
}
