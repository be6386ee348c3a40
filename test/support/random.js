import { seededBytes } from './images.js';

/** Choices that depend on `seed` alone, so that a failure can be run again. */
export class Random {
  #state;

  constructor(seed) {
    this.#state = seededBytes(seed, 4).readUInt32LE() || 1;
  }

  /** A whole number from 0 to `limit` - 1, by xorshift. */
  below(limit) {
    this.#state ^= this.#state << 13;
    this.#state ^= this.#state >>> 17;
    this.#state ^= this.#state << 5;
    return Math.floor(((this.#state >>> 0) / 2 ** 32) * limit);
  }

  chance(probability) {
    return this.below(1e6) < probability * 1e6;
  }

  pick(choices) {
    return choices[this.below(choices.length)];
  }

  bytes(length) {
    return seededBytes(this.below(2 ** 32), length);
  }
}
