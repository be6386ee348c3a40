import t from 'tap';
import { encodeNamedEntry, scanDirectory, slotCount } from '#dist/dosfs/format/directory.js';
import { decodeEntry, encodeEntry } from '#dist/dosfs/format/directory-entry.js';
import { seededBytes } from '../../support/images.js';

const ENTRY = {
  ...decodeEntry(seededBytes(1, 32), 0, 32),
  shortName: 'SHORT   TXT',
  attributes: 0x20,
};

function named(longName) {
  const bytes = Buffer.alloc(slotCount(longName) * 32);
  encodeNamedEntry(ENTRY, longName, bytes, 0);
  return bytes;
}

t.test('an entry keeps every byte through decoding and encoding', async (t) => {
  for (let seed = 0; seed < 20; seed++) {
    const [bytes, again] = [seededBytes(seed, 32), Buffer.alloc(32)];
    encodeEntry(decodeEntry(bytes, 0, 32), again, 0);
    t.same(again, bytes);
  }
});

t.test('the high word of the cluster counts only on FAT32', async (t) => {
  t.equal(decodeEntry(named(), 0, 16).firstCluster, ENTRY.firstCluster & 0xffff);
});

t.test('long names of every length are found again', async (t) => {
  const names = Array.from({ length: 255 }, (_, length) => 'é'.repeat(length + 1));
  const { entries, orphans } = scanDirectory(Buffer.concat(names.map(named)), 32);
  t.same(
    entries.map(({ longName }) => longName),
    names,
  );
  t.same(entries[13], { entry: ENTRY, longName: names[13], firstSlot: 26, slot: 28 });
  t.same(orphans, []);
});

t.test('slots that are not a whole name of the next entry are orphans', async (t) => {
  const whole = named('a name that takes three slots');
  const changed = (at, value) => Buffer.from(whole).fill(value, at, at + 1);
  const cases = {
    'a wrong checksum': [changed(32 + 13, 0), [[0, 3]], undefined],
    'a wrong order': [changed(32, 1), [[0, 3]], undefined],
    'a missing first slot': [changed(0, 0xe5), [[1, 2]], undefined],
    'a deleted entry': [changed(96, 0xe5), [[0, 3]], undefined],
    'no entry': [whole.subarray(0, 96), [[0, 3]], undefined],
    'a stray slot before a name': [
      Buffer.concat([whole.subarray(0, 32), named('b c')]),
      [[0, 1]],
      'b c',
    ],
  };
  for (const [what, [bytes, runs, longName]] of Object.entries(cases)) {
    const { entries, orphans } = scanDirectory(bytes, 32);
    t.same(orphans.map(Object.values), runs, what);
    t.equal(entries[0]?.longName, longName);
  }
});

t.test('a scan stops at the end mark unless told to read on', async (t) => {
  const bytes = Buffer.concat([named(), Buffer.alloc(32), named()]);
  t.match(scanDirectory(bytes, 32), { endSlot: 1, entries: { length: 1 } });
  t.match(scanDirectory(bytes, 32, { pastEnd: true }), { endSlot: 1, entries: { length: 2 } });
});
