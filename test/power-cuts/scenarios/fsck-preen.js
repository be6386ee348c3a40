/** Preens what an earlier power cut left, in the middle of a defrag and of two renames. */
import { checkVolume } from '#dist/dosfs/tools/fsck/fsck.js';
import { defragment } from '#dist/dosfs/tools/defrag/defrag.js';
import { DAMAGE } from '../../dosfs/tools/damage.js';
import { PowerCutDevice } from '../../support/power-cut-device.js';
import { Sample, usedPart } from '../../support/sample-volume.js';

export async function prepare({ device, random }) {
  const sample = await Sample.fill(device, random, { unix: random.chance(0.5) });
  const earlier = new PowerCutDevice(device.size);
  usedPart(device.bytes).copy(earlier.bytes);
  await defragment(earlier);
  const [{ sectors }] = earlier.crashStates(random);
  for (const [sector, bytes] of sectors) device.bytes.set(bytes, sector * bytes.length);
  await sample.look();
  sample.flagDirty();
  DAMAGE['two names for one file'].harm(sample);
  DAMAGE['a directory inside itself'].harm(sample);
  DAMAGE['an orphaned long name'].harm(sample);
  return sample;
}

export async function run({ device, promises, prepared }) {
  for (const [path, file] of prepared.files) promises.file(path, file.bytes, file);
  await checkVolume(device, { repair: 'safe' });
}
