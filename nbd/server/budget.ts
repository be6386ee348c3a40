import { MiB } from '../../device/sizes.js';

const MAX_REQUESTS_PER_CONNECTION = 256;
/** A connection may always have this much, so that no client can starve another. */
const GUARANTEED_BYTES = MiB;
const MAX_BYTES_PER_CONNECTION = 4 * MiB;
/** Past this total, connections get their guarantee or a single request. */
const SHARED_BYTES = 8 * MiB;
/** Past this total, they get only their guarantee. */
const CEILING_BYTES = 256 * MiB;

/** The payload bytes that all connections together have in flight. */
export class Budget {
  bytes = 0;
  /** Connections that wait with nothing in flight, so that only another's progress can wake them. */
  readonly starved = new Set<() => void>();
}

/** One connection's part of the budget. */
export class Account {
  #bytes = 0;
  #requests = 0;

  /** `wake` is called when a refused charge is worth trying again. */
  constructor(
    private readonly budget: Budget,
    private readonly wake: () => void,
  ) {}

  /** Counts one more request, with a buffer of `bytes`, if there is room for it. */
  charge(bytes: number): boolean {
    if (!this.#hasRoom(bytes)) {
      if (this.#requests === 0) this.budget.starved.add(this.wake);
      return false;
    }
    this.#requests++;
    this.#bytes += bytes;
    this.budget.bytes += bytes;
    return true;
  }

  refund(bytes: number): void {
    this.#requests--;
    this.#bytes -= bytes;
    this.budget.bytes -= bytes;
    if (this.budget.starved.size === 0) return;
    for (const wake of this.budget.starved) queueMicrotask(wake);
    this.budget.starved.clear();
  }

  #hasRoom(bytes: number): boolean {
    const own = this.#bytes + bytes;
    const total = this.budget.bytes + bytes;
    if (this.#requests >= MAX_REQUESTS_PER_CONNECTION) return false;
    if (own <= GUARANTEED_BYTES) return true;
    if (this.#requests === 0) return total <= CEILING_BYTES;
    return own <= MAX_BYTES_PER_CONNECTION && total <= SHARED_BYTES;
  }
}
