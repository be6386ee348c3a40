import assert from 'node:assert/strict';
import fc from 'fast-check';
import { readBytes } from '#dist/device/block-device.js';
import { seededBytes } from './images.js';

const OPERATIONS = ['read', 'readNow', 'write', 'writeNow', 'zero', 'zeroKept', 'allocation'];

/** Sequences of requests at any alignment, for `replayAgainstArray`. */
export function requestSequences(size) {
  const edge = fc.oneof(
    fc.nat(size),
    fc.nat(size / 4096).map((page) => page * 4096),
  );
  const request = fc.tuple(fc.constantFrom(...OPERATIONS), edge, edge).map(([op, a, b]) => {
    const offset = Math.min(a, b, size - 1);
    return { op, offset, length: Math.max(1, Math.abs(a - b)) };
  });
  return fc.array(request, { maxLength: 25, size: 'max' });
}

async function checkAllocation(device, offset, expected) {
  const runs = await device.allocation(offset, expected.length);
  let at = 0;
  for (const { length, zero } of runs) {
    assert.ok(length > 0);
    if (zero) assert.ok(expected.subarray(at, at + length).equals(Buffer.alloc(length)));
    at += length;
  }
  assert.ok(at > 0 && at <= expected.length);
}

/** Sends requests to a device, and throws unless it behaves as `model`, which it updates. */
export async function replayAgainstArray(device, model, requests) {
  for (const [index, { op, offset, length }] of requests.entries()) {
    const expected = model.subarray(offset, offset + length);
    const padded = seededBytes(index, length + 14);
    const data = padded.subarray(7, -7);
    if (op === 'allocation') await checkAllocation(device, offset, expected);
    else if (op.startsWith('zero')) {
      await device.zero(offset, length, { keepAllocated: op === 'zeroKept' });
      expected.fill(0);
    } else if (op.startsWith('write')) {
      if (op === 'write' || !device.writeNow(offset, padded, 7, length))
        await device.write(offset, data);
      expected.set(data);
    } else {
      const wanted = Buffer.concat([padded.subarray(0, 7), expected, padded.subarray(-7)]);
      if (op === 'read' || !device.readNow(offset, padded, 7, length))
        await device.read(offset, data);
      assert.ok(padded.equals(wanted), `${op} of ${length} bytes at ${offset}`);
    }
  }
  assert.ok((await readBytes(device, 0, device.size)).equals(model));
}
