import fs from 'node:fs';
import t from 'tap';
import { needsFuse, needsFuseAsRoot, onNewVolume, shell } from '../../support/mount.js';

const SPELLINGS = ['Read Me.txt', 'READ ME.TXT', 'read me.txt', 'README~1.TXT'];

t.test('the kernel keeps no stale name, whichever spelling is used', needsFuse(), (t) =>
  onNewVolume(t, {}, ({ at, dir }) => {
    const existing = () => SPELLINGS.filter((name) => fs.existsSync(at(name)));
    const removals = {
      unlinking: (name) => fs.unlinkSync(at(name)),
      renaming: (name) => fs.renameSync(at(name), at('elsewhere')),
    };
    for (const [how, remove] of Object.entries(removals)) {
      for (const name of SPELLINGS) {
        fs.writeFileSync(at(SPELLINGS[0]), 'text');
        t.same(existing(), SPELLINGS, 'names that were absent now exist');
        remove(name);
        t.same(existing(), [], `none is left after ${how} ${name}`);
      }
    }

    for (const name of SPELLINGS.slice(0, 3)) {
      fs.writeFileSync(at(SPELLINGS[0]), 'old');
      fs.writeFileSync(at('new'), name);
      fs.renameSync(at('new'), at(name));
      t.equal(fs.readFileSync(at(SPELLINGS[0]), 'utf8'), name, `replaced as ${name}`);
    }
    t.equal(fs.readdirSync(dir).length, 2);
  }),
);

t.test('two names that differ only in case are one file', needsFuse(), (t) =>
  onNewVolume(t, {}, ({ at, dir }) => {
    fs.mkdirSync(at('Folder'));
    fs.writeFileSync(at('Folder/File'), 'one');
    t.equal(fs.readFileSync(at('folder/file'), 'utf8'), 'one');
    fs.appendFileSync(at('FOLDER/FILE'), ' two');
    t.equal(fs.readFileSync(at('Folder/File'), 'utf8'), 'one two');
    t.throws(() => fs.writeFileSync(at('folder/fILE'), '', { flag: 'wx' }), { code: 'EEXIST' });
    t.same(fs.readdirSync(at('fOLDER')), ['File']);

    fs.rmSync(at('FOLDER'), { recursive: true });
    t.same([fs.existsSync(at('Folder')), fs.readdirSync(dir)], [false, []]);
  }),
);

t.test('a file or directory can be renamed by case alone', needsFuseAsRoot(), (t) =>
  onNewVolume(t, {}, async (volume) => {
    const { at } = volume;
    fs.writeFileSync(at('makefile'), 'all:');
    fs.mkdirSync(at('docs'));
    const { ino } = fs.statSync(at('makefile'));
    for (const [from, to] of [
      ['makefile', 'MAKEFILE'],
      ['MAKEFILE', 'makefile'],
      ['MakeFile', 'Makefile'],
    ]) {
      fs.renameSync(at(from), at(to));
      t.same(fs.readdirSync(volume.dir).sort(), [to, 'docs'].sort());
    }
    t.equal(fs.statSync(at('makefile')).ino, ino);
    t.equal(await shell(at('docs'), 'mv ../docs ../Docs; basename $(/bin/pwd)'), 'Docs\n');

    await shell(volume.dir, 'echo other >other; mv --no-clobber other MAKEFILE || true');
    await volume.remount();
    t.same(fs.readdirSync(volume.dir).sort(), ['Docs', 'Makefile', 'other']);
    t.equal(fs.readFileSync(at('Makefile'), 'utf8'), 'all:');
  }),
);
