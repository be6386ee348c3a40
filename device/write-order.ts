interface Change {
  readonly start: number;
  readonly end: number;
  readonly finished: Promise<unknown>;
}

/**
 * Makes overlapping changes land in the order they were asked for, while others run at once.
 *
 * It holds just the changes under way. Callers keep those to some hundreds, and there are none
 * while a cache keeps up, so a scan beats a tree.
 */
export class WriteOrder {
  readonly #changes = new Set<Change>();

  /** True if a change to this range would have nothing to wait for. */
  isClear(offset: number, length: number): boolean {
    return this.#changes.size === 0 || this.#overlapping(offset, length).length === 0;
  }

  run(offset: number, length: number, work: () => Promise<void>): Promise<void> {
    const earlier = this.#overlapping(offset, length);
    const result = earlier.length === 0 ? work() : Promise.all(earlier).then(work);
    const forget = (): boolean => this.#changes.delete(change);
    const finished = result.then(forget, forget);
    const change: Change = { start: offset, end: offset + length, finished };
    this.#changes.add(change);
    return result;
  }

  #overlapping(offset: number, length: number): Promise<unknown>[] {
    const found = [];
    for (const { start, end, finished } of this.#changes) {
      if (start < offset + length && offset < end) found.push(finished);
    }
    return found;
  }
}
