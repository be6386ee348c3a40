import t from 'tap';
import { FAT_WIDTHS } from '../support/images.js';
import { needs } from '../support/programs.js';
import { cutPower, scenarioNames } from './runner.js';

const STATES = 12;

for (const name of scenarioNames()) {
  t.test(`${name}: a power cut loses nothing synced`, needs('fsck.fat'), async (t) => {
    for (const fatBits of FAT_WIDTHS) {
      const checked = await cutPower({ name, fatBits, seed: 0, states: STATES });
      t.ok(checked > 1, `${checked} states on FAT${fatBits}`);
    }
  });
}
