// run-tests.js [FILE|FOLDER...]: runs tap test files side by side, each in a plain Node process.
// tap's own runner puts a loader into every process that a test starts, which triples their cost.
import { readdirSync, statSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { run } from '../test/support/programs.js';

const FILE_SECONDS = 900;
/** These take longest, so they start first. */
const SLOW = /^test\/(kernel|package)\//;
const RESULT =
  /^(?<indent> *)(?<verdict>(?:not )?ok) \d+ (?:- )?(?<name>.*?)(?: # (?:SKIP|TODO)\b ?(?<reason>.*)| # time=.*)?$/;

function testFiles(path) {
  if (!statSync(path, { throwIfNoEntry: false })?.isDirectory()) return [path];
  const names = readdirSync(path, { recursive: true }).filter((name) => name.endsWith('.test.js'));
  return names.sort().map((name) => join(path, name));
}

/** Counts a file's top-level tests, and lists what was skipped at any depth. */
function tally(output) {
  const results = output.split('\n').flatMap((line) => RESULT.exec(line)?.groups ?? []);
  const ran = results.filter(({ indent, reason }) => indent === '' && reason === undefined);
  const passed = ran.filter(({ verdict }) => verdict === 'ok').length;
  const skips = results.filter(({ reason }) => reason !== undefined);
  const skippedWhole = /^1\.\.0 # (?:SKIP )?(.*)/m.exec(output);
  if (skippedWhole) skips.push({ name: 'every test', reason: skippedWhole[1] });
  return { passed, failed: ran.length - passed, skips };
}

function withoutPasses(output) {
  return output.replace(/^ *(ok \d+.*|1\.\.\d+|TAP version \d+)?\n/gm, '');
}

async function runFile(file) {
  const began = Date.now();
  const env = { ...process.env, TAP_TIMEOUT: FILE_SECONDS };
  const limits = { timeout: (FILE_SECONDS + 30) * 1000, killSignal: 'SIGKILL' };
  const { status, stdout, stderr } = await run(process.execPath, [file], { env, ...limits });
  const { passed, failed: reported, skips } = tally(stdout);
  const brokeDown = status !== 0 || passed + skips.length === 0;
  const failed = Math.max(reported, brokeDown ? 1 : 0);
  const seconds = ((Date.now() - began) / 1000).toFixed(1);
  console.log(`${failed ? 'FAIL' : 'ok  '} ${file} (${passed} in ${seconds} s)`);
  if (failed) console.log(`${withoutPasses(stdout)}${stderr}${file} ended with ${status}\n`);
  return { file, passed, failed, skips };
}

const paths = process.argv.length > 2 ? process.argv.slice(2) : ['test'];
const waiting = paths.flatMap(testFiles).sort((a, b) => SLOW.test(b) - SLOW.test(a));
const outcomes = [];
await Promise.all(
  Array.from({ length: availableParallelism() }, async () => {
    while (waiting.length > 0) outcomes.push(await runFile(waiting.shift()));
  }),
);

const total = (count) => outcomes.reduce((sum, outcome) => sum + count(outcome), 0);
for (const { file, failed, skips } of outcomes) {
  for (const { name, reason } of skips) console.log(`skipped: ${file}: ${name} (${reason})`);
  if (failed) console.log(`failed: ${file}`);
}
const passed = total((outcome) => outcome.passed);
const failed = total((outcome) => outcome.failed);
console.log(`${passed} passed, ${failed} failed, ${total(({ skips }) => skips.length)} skipped`);
process.exitCode = failed > 0 || outcomes.length === 0 ? 1 : 0;
