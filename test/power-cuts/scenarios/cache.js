// The volume's scenarios again, through a cache so small that it writes back and evicts all the
// time, and with the mirror FATs deferred.
import assert from 'node:assert/strict';
import { FatCache } from '#dist/cache/fat-cache.js';
import { KiB } from '#dist/device/sizes.js';
import * as churn from './volume-churn.js';
import * as replace from './volume-replace.js';

export const { prepare } = churn;

export async function run(context) {
  const { device, random } = context;
  const cache = await FatCache.open(device, {
    cacheSize: 256 * KiB,
    blockSize: random.pick([512, 16 * KiB, 256 * KiB]),
    mirrorFat: 'deferred',
  });
  await random.pick([churn, replace]).run({ ...context, device: cache });
  await cache.close();
  assert.ok(cache.status().counters.mirrorSectorsDeferred > 0, 'mirror writes were deferred');
}
