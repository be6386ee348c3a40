/** `npm run test:power-cuts [-- --states N --scenario NAME --fat BITS --seed N]` */
import { parseArgs } from 'node:util';
import { FAT_WIDTHS } from '../support/images.js';
import { cutPower, scenarioNames } from './runner.js';

const STATES_FROM_ONE_RUN = 100;

const { values } = parseArgs({
  options: {
    states: { type: 'string', default: '12000' },
    seed: { type: 'string', default: '1' },
    scenario: { type: 'string', multiple: true, default: scenarioNames() },
    fat: { type: 'string', multiple: true, default: FAT_WIDTHS.map(String) },
  },
});

const wanted = Number(values.states);
const seen = new Set();
const totals = new Map(values.scenario.map((name) => [name, 0]));
const began = performance.now();

for (
  let seed = Number(values.seed), before = -1;
  seen.size < wanted && seen.size > before;
  seed++
) {
  before = seen.size;
  for (const name of values.scenario) {
    for (const fatBits of values.fat.map(Number)) {
      const states = Math.min(STATES_FROM_ONE_RUN, wanted);
      totals.set(name, totals.get(name) + (await cutPower({ name, fatBits, seed, states, seen })));
    }
  }
  console.log(`seed ${seed}: ${seen.size} states so far`);
}

for (const [name, states] of totals) console.log(`${String(states).padStart(8)}  ${name}`);
const seconds = Math.round((performance.now() - began) / 1000);
console.log(`${seen.size} distinct crash states checked in ${seconds} s; all passed`);
