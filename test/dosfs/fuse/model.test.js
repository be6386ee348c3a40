import fs from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { FAT_WIDTHS, scratch, seededBytes } from '../../support/images.js';
import { needsFuse, onNewVolume } from '../../support/mount.js';

// The model is a folder of the host's own file system, in which every name is in lower case.

const name = fc.mixedCase(fc.constantFrom('a', 'b.txt', 'a long name'));
const path = fc.array(name, { minLength: 1, maxLength: 2 }).map((names) => names.join('/'));
const size = fc.nat(20_000);

const OPERATIONS = {
  write: (at, path, _, size) => fs.writeFileSync(at(path), seededBytes(size, size)),
  append: (at, path, _, size) => fs.appendFileSync(at(path), seededBytes(size, size)),
  truncate: (at, path, _, size) => fs.truncateSync(at(path), size),
  read: (at, path) => fs.readFileSync(at(path), 'base64'),
  exists: (at, path) => fs.existsSync(at(path)),
  list: (at, path) => fs.readdirSync(at(path)).length,
  mkdir: (at, path) => fs.mkdirSync(at(path)),
  rmdir: (at, path) => fs.rmdirSync(at(path)),
  unlink: (at, path) => fs.unlinkSync(at(path)),
  rename: (at, from, to) => fs.renameSync(at(from), at(to)),
};
const step = fc.tuple(fc.constantFrom(...Object.keys(OPERATIONS)), path, path, size);

function outcome(at, [operation, ...args]) {
  try {
    return OPERATIONS[operation](at, ...args);
  } catch (error) {
    return error.code;
  }
}

function contents(folder) {
  const describe = (entry) => {
    const path = join(folder, entry.name);
    const inside = entry.isDirectory() ? contents(path) : fs.readFileSync(path, 'base64');
    return [entry.name.toLowerCase(), inside];
  };
  return Object.fromEntries(fs.readdirSync(folder, { withFileTypes: true }).map(describe));
}

for (const fatBits of FAT_WIDTHS) {
  t.test(`random calls in random case match a model on FAT${fatBits}`, needsFuse(), (t) =>
    onNewVolume(t, { fatBits }, async (volume) => {
      const model = scratch();
      const inModel = (path) => join(model, path.toLowerCase());
      for (const seed of [fatBits, fatBits + 100]) {
        for (const call of fc.sample(step, { seed, numRuns: 1000 })) {
          const [ours, theirs] = [outcome(volume.at, call), outcome(inModel, call)];
          if (ours !== theirs) return t.equal(ours, theirs, JSON.stringify(call));
        }
        await volume.remount();
        t.same(contents(volume.dir), contents(model));
      }
    }),
  );
}
