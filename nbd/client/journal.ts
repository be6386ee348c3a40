import { RangeSet } from '../../device/range-set.js';
import { KiB, MiB } from '../../device/sizes.js';
import { Command, CommandFlag, ExportFlag } from '../protocol.js';
import { capacityFor, recycleBuffer, takeBuffer } from '../wire/buffer-pool.js';
import { WriteOrder } from '../write-order.js';
import { inParallel, slice } from './pieces.js';
import type { Operation } from './reply-reader.js';
import type { Session } from './session.js';
import type { Upstream } from './upstream.js';

const MAX_BYTES = 32 * MiB;
/** A flush starts here, so that it is usually over before writers would have to wait for it. */
const FLUSH_AT_BYTES = 24 * MiB;
/** The least that an entry counts for, which bounds their number too. */
const MIN_ENTRY_BYTES = 2 * KiB;

const FLUSH: Operation = { command: Command.FLUSH, flags: 0, offset: 0, length: 0 };

interface Entry {
  readonly operation: Operation;
  /** The pooled buffer that holds the operation's data. */
  readonly buffer?: Buffer;
  readonly cost: number;
}

/**
 * Sends changes, and keeps a copy of each until a FLUSH has made it durable: a server that restarts
 * may have lost the others, so they are sent again on every new connection,
 * and after a failed FLUSH.
 *
 * An entry is *in flight*, then *acknowledged*, then dropped by a FLUSH that was sent after that.
 * Callers never have overlapping changes in flight, so the order of acknowledgement is the order in
 * which they landed. The copies are bounded by flushing unasked.
 */
export class Journal {
  readonly #acknowledged: Entry[] = [];
  /** How many entries have ever been dropped from the front of `#acknowledged`. */
  #dropped = 0;
  #bytes = 0;
  /** Lets a resend have the device to itself. */
  readonly #order = new WriteOrder();
  #lastFlush: Promise<unknown> = Promise.resolve();
  #flushFailed = false;
  #ownFlush?: Promise<void>;
  readonly #waiting: (() => void)[] = [];
  readonly #canFlush: boolean;
  readonly #extraFlags: number;

  constructor(private readonly upstream: Upstream) {
    const { flags } = upstream.offer;
    this.#canFlush = (flags & ExportFlag.SEND_FLUSH) !== 0;
    this.#extraFlags = !this.#canFlush && flags & ExportFlag.SEND_FUA ? CommandFlag.FUA : 0;
    upstream.restore = (session) => this.#resend(session);
  }

  async change(change: Operation): Promise<void> {
    const cost = Math.max(MIN_ENTRY_BYTES, change.data ? capacityFor(change.length) : 0);
    while (this.#bytes + cost > MAX_BYTES) await this.#room();
    const entry = this.#record(change, cost);
    try {
      await this.#order.run(change.offset, change.length, () => this.#send(entry));
    } catch (error) {
      // The buffer is left to the collector, since a stalled socket may yet send from it.
      this.#bytes -= cost;
      throw error;
    } finally {
      for (const wake of this.#waiting.splice(0)) wake();
    }
    // Should this fail, the entries stay, and the failure comes to whoever needs them gone.
    if (this.#bytes >= FLUSH_AT_BYTES) this.#flushUnasked().catch(() => undefined);
  }

  /** Flushes run one at a time, so that none can succeed unaware that another has failed. */
  flush(): Promise<void> {
    const wanted = this.#dropped + this.#acknowledged.length;
    const flushed = this.#lastFlush.then(() =>
      this.#dropped < wanted ? this.#flush() : undefined,
    );
    this.#lastFlush = flushed.catch(() => undefined);
    return flushed;
  }

  async #flush(): Promise<void> {
    // After a failed fsync, Linux drops the data and lets the next one succeed.
    if (this.#flushFailed) {
      await this.#order.run(0, Infinity, () => this.upstream.run((to) => this.#resend(to)));
    }
    this.#flushFailed = true;
    await this.upstream.run(async (session) => {
      const covered = this.#dropped + this.#acknowledged.length;
      await session.request(FLUSH);
      this.#dropUpTo(covered);
    });
    this.#flushFailed = false;
  }

  #send(entry: Entry): Promise<void> {
    return this.upstream.run(async (session) => {
      await session.request(entry.operation);
      // A server without FLUSH has nothing more to promise.
      if (this.#canFlush) this.#acknowledged.push(entry);
      else this.#discard(entry);
    });
  }

  #record(change: Operation, cost: number): Entry {
    this.#bytes += cost;
    const flags = change.flags | this.#extraFlags;
    if (!change.data) return { operation: { ...change, flags }, cost };
    const buffer = takeBuffer(change.length);
    const data = buffer.subarray(0, change.data.copy(buffer));
    return { operation: { ...change, flags, data }, buffer, cost };
  }

  #room(): Promise<void> {
    if (this.#acknowledged.length > 0) return this.#flushUnasked();
    return new Promise((resolve) => this.#waiting.push(resolve));
  }

  #flushUnasked(): Promise<void> {
    return (this.#ownFlush ??= this.flush().finally(() => (this.#ownFlush = undefined)));
  }

  #dropUpTo(count: number): void {
    for (const entry of this.#acknowledged.splice(0, count - this.#dropped)) this.#discard(entry);
    this.#dropped = count;
  }

  #discard({ buffer, cost }: Entry): void {
    if (buffer) recycleBuffer(buffer);
    this.#bytes -= cost;
  }

  #resend(session: Session): Promise<void> {
    const operations = this.#acknowledged.map(({ operation }) => operation);
    return inParallel(survivors(operations).values(), (operation) => session.request(operation));
  }
}

/**
 * The parts of some changes that no later one replaced, in their order. Sending only those never
 * puts old data back, even for a moment, and lets them all be in flight at once.
 */
function survivors(changes: Operation[]): Operation[] {
  const replaced = new RangeSet();
  const surviving: Operation[] = [];
  for (const change of changes.toReversed()) {
    // A zero that was fast once has been promised, however slow it is now.
    const flags = change.flags & ~CommandFlag.FAST_ZERO;
    for (const { offset, length, inside } of replaced.runs(change.offset, change.length)) {
      if (inside) continue;
      const data = change.data && slice(change.data, change.offset, { offset, length });
      surviving.push({ command: change.command, flags, offset, length, data });
    }
    replaced.add(change.offset, change.length);
  }
  return surviving.reverse();
}
