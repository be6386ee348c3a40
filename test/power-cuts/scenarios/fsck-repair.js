/** Repairs one kind of damage. However that is cut short, a second run must end with the same files. */
import { checkVolume } from '#dist/dosfs/tools/fsck/fsck.js';
import { DAMAGE } from '../../dosfs/tools/damage.js';
import { Sample } from '../../support/sample-volume.js';

export const startsDamaged = true;
export const repair = 'all';

export async function prepare({ device, fatBits, random }) {
  const sample = await Sample.fill(device, random, { unix: random.chance(0.5) });
  random.pick(Object.values(DAMAGE).filter(({ widths }) => widths.includes(fatBits))).harm(sample);
  return sample;
}

export async function run({ device, promises, prepared }) {
  for (const [path, file] of prepared.files) {
    // What is saved gets its name by the order of finding, which a second run may change.
    if (!path.startsWith('/FOUND')) promises.file(path, file.bytes, file);
  }
  await checkVolume(device, { repair: 'all' });
}
