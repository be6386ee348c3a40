import { overlaps, type Span } from './spans.js';

interface Claim extends Span {
  readonly released: Promise<unknown>;
}

const ignore = (): void => undefined;

/** Makes changes to overlapping spans take turns, since a store may reorder what it has at once. */
export class SpanLock {
  readonly #claims = new Set<Claim>();

  isFree(start: number, end: number): boolean {
    return this.#claims.size === 0 || this.#overlapping(start, end).length === 0;
  }

  async hold({ start, end }: Span, change: () => Promise<void>): Promise<void> {
    const earlier = this.#overlapping(start, end).map(({ released }) => released);
    const done = Promise.all(earlier).then(change);
    const claim = { start, end, released: done.catch(ignore) };
    this.#claims.add(claim);
    try {
      await done;
    } finally {
      this.#claims.delete(claim);
    }
  }

  #overlapping(start: number, end: number): Claim[] {
    const found: Claim[] = [];
    for (const claim of this.#claims) if (overlaps(claim, start, end)) found.push(claim);
    return found;
  }
}
