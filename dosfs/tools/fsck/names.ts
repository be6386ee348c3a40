import { isAscii } from '../../format/code-page.js';
import { isLabel, type ShortName, SLOT_BYTES } from '../../format/directory-entry.js';
import { entryName, type ScannedEntry } from '../../format/directory.js';
import { shortNameChecksum } from '../../format/long-name.js';
import { chooseAlias, formatShortName, isValidShortName } from '../../format/short-name.js';
import type { Directory, TreeNode } from '../file-tree.js';
import { changeEntry, removeSlots } from './edit.js';
import type { DamageKind } from './findings.js';
import type { Repair } from './repair.js';
import { copyRecords, type Renaming } from './unix.js';

/** Bits of an entry's flags. Windows uses both; without the first, the second is a patched Linux's. */
const ENCRYPTED = 0x01;
export const NO_SHORT_NAME = 0x20;
const LONG_SLOT_CHECKSUM = 13;
/** Forbidden in short names by Microsoft, but written and read by others without harm. */
const TOLERATED = /[+,;=[\]]/g;

export async function checkNames(repair: Repair): Promise<void> {
  for (const directory of repair.untidy) {
    const faults = findFaults(repair, directory);
    if (faults.length > 0) await mendNames(repair, directory, faults);
  }
}

interface Fault {
  readonly node: TreeNode;
  readonly kind: DamageKind;
  readonly part: 'short' | 'long' | 'flag';
}

function findFaults(repair: Repair, { children }: Directory): Fault[] {
  const faults: Fault[] = [];
  const shortNames = new Set<ShortName>();
  const longNames = new Set<string>();
  const isRepeated = (seen: Set<string>, name: string): boolean =>
    seen.size === seen.add(name).size;
  for (const node of children) {
    const { entry, longName } = node.found;
    if (isLabel(entry)) continue;
    if (isBadShortName(repair, entry.shortName)) {
      faults.push({ node, kind: 'bad-name', part: 'short' });
    } else if (isRepeated(shortNames, entry.shortName)) {
      faults.push({ node, kind: 'duplicate-name', part: 'short' });
    } else if (longName === undefined) {
      const hasNoName = (entry.flags & (ENCRYPTED | NO_SHORT_NAME)) === NO_SHORT_NAME;
      if (hasNoName) faults.push({ node, kind: 'bad-name', part: 'flag' });
    } else if (/^\.{0,2}$|\//.test(longName)) {
      faults.push({ node, kind: 'bad-name', part: 'long' });
    } else if (isRepeated(longNames, foldAscii(longName))) {
      faults.push({ node, kind: 'duplicate-name', part: 'long' });
    }
  }
  return faults;
}

function isBadShortName({ tree }: Repair, name: ShortName): boolean {
  return !isValidShortName(name) && !isValidShortName(name.replace(TOLERATED, '_'), tree.codePage);
}

/** Linux can hold `É` beside `é`, so only names that every system confuses are duplicates. */
function foldAscii(name: string): string {
  return isAscii(name) ? name.toLowerCase() : name.replace(/[A-Z]/g, (one) => one.toLowerCase());
}

async function mendNames(repair: Repair, directory: Directory, faults: Fault[]): Promise<void> {
  const taken = new Set(directory.scan.entries.map(({ entry }) => entry.shortName));
  const renamings: Renaming[] = [];
  for (const fault of faults) {
    if (fault.part === 'short') renamings.push(planRenaming(repair, directory, fault, taken));
    else if (fault.part === 'long') await dropLongName(repair, directory, fault);
    else await clearFlag(repair, fault.node);
  }
  await copyRecords(repair, directory, renamings);
  for (const { node, shortName } of renamings) await changeEntry(repair, node, { shortName });
}

/** The new name has the checksum that the long name expects, so one write changes it all. */
function planRenaming(
  repair: Repair,
  directory: Directory,
  { node, kind }: Fault,
  taken: Set<ShortName>,
): Renaming {
  const { codePage } = repair.tree;
  const checksum = expectedChecksum(directory, node.found);
  const shortName = chooseAlias(
    entryName(node.found, codePage),
    codePage,
    (name) => taken.has(name) || (checksum !== undefined && shortNameChecksum(name) !== checksum),
  );
  taken.add(shortName);
  const shown = (name: ShortName): string => formatShortName(name, 0, codePage);
  const fault = kind === 'bad-name' ? 'is not valid' : 'is used twice';
  repair.report(node, {
    kind,
    risk: node.found.longName ? 'none' : 'loss',
    problem: `its short name "${shown(node.found.entry.shortName)}" ${fault}`,
    repair: `change that to ${shown(shortName)}`,
  });
  return { node, shortName };
}

/** That of the long name before an entry, even one that damage to the short name has orphaned. */
function expectedChecksum({ bytes, scan }: Directory, found: ScannedEntry): number | undefined {
  const hasLongSlots =
    found.longName !== undefined ||
    scan.orphans.some(({ firstSlot, count }) => firstSlot + count === found.slot);
  return hasLongSlots ? bytes[(found.slot - 1) * SLOT_BYTES + LONG_SLOT_CHECKSUM] : undefined;
}

function dropLongName(repair: Repair, directory: Directory, { node, kind }: Fault): Promise<void> {
  const { entry, firstSlot, slot } = node.found;
  repair.report(node, {
    kind,
    risk: 'loss',
    problem: `its long name ${kind === 'bad-name' ? 'is not valid' : 'is used twice'}`,
    repair: `call it ${entryName({ entry, longName: undefined }, repair.tree.codePage)}`,
  });
  return removeSlots(repair, directory, { firstSlot, count: slot - firstSlot });
}

function clearFlag(repair: Repair, node: TreeNode): Promise<void> {
  const problem = 'it is flagged as having only a long name, and has none';
  repair.report(node, { kind: 'bad-name', risk: 'none', problem, repair: 'clear the flag' });
  return changeEntry(repair, node, { flags: node.found.entry.flags & ~NO_SHORT_NAME });
}
