/** Defragments a volume that has anything from two free clusters to plenty. */
import { defragment } from '#dist/dosfs/tools/defrag/defrag.js';
import { Sample } from '../../support/sample-volume.js';

export function prepare({ device, random }) {
  const free = random.pick([undefined, 150, 30, 3]);
  return Sample.fill(device, random, { free, unix: random.chance(0.5) });
}

export async function run({ device, promises, prepared }) {
  for (const [path, file] of prepared.files) promises.file(path, file.bytes, file);
  await defragment(device);
}
