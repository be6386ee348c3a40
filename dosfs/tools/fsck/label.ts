import { labelOffset, NO_LABEL } from '../../format/boot-fields.js';
import { isLabel } from '../../format/directory-entry.js';
import { unescapeShortName } from '../../format/short-name.js';
import { changeSlot } from './edit.js';
import type { Repair } from './repair.js';

// eslint-disable-next-line no-control-regex
const FORBIDDEN = /^ |[\0-\x1f"*+,./:;<=>?[\\\]|]/g;

/** The label is kept in the root directory, and repeated in the boot sector. */
export async function checkLabel(repair: Repair): Promise<void> {
  const { geometry, tree, draft } = repair;
  const found = tree.root.scan.entries.find(({ entry }) => isLabel(entry));
  const stored = found ? unescapeShortName(found.entry.shortName) : NO_LABEL;
  const shown = (label: string): string => `"${tree.codePage.decode(label).trimEnd()}"`;
  const damage = { kind: 'label', risk: 'none' } as const;

  // The second byte of a double-byte character may be anything.
  const isValid = tree.codePage.decode(stored).search(FORBIDDEN) < 0;
  const label = isValid ? stored : stored.replace(FORBIDDEN, '_');
  if (found && !isValid) {
    const problem = `the label ${shown(stored)} is not valid`;
    repair.report(undefined, { ...damage, problem, repair: `change it to ${shown(label)}` });
    const shortName = found.entry.shortName[0] === stored[0] ? label : `\x05${label.slice(1)}`;
    await changeSlot(repair, tree.root, found.slot, { shortName });
  }

  const repeated = geometry.fields.label?.toString('latin1') ?? label;
  if (repeated === label) return;
  const original = found ? shown(label) : 'none';
  repair.report(undefined, {
    ...damage,
    problem: `the boot sector has the label ${shown(repeated)}, and the root directory ${original}`,
    repair: 'make the boot sector agree',
  });
  await draft.write(labelOffset(geometry.fatBits === 32), Buffer.from(label, 'latin1'));
}
