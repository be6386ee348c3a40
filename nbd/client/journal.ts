import { KiB, MiB } from '../../device/sizes.js';
import { Command, CommandFlag, ExportFlag } from '../protocol.js';
import { capacityFor, recycleBuffer, takeBuffer } from '../wire/buffer-pool.js';
import { WriteOrder } from '../write-order.js';
import { inParallel } from './pieces.js';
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
 * may have lost the others, so they are sent again on every new connection.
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
  #ownFlush?: Promise<void>;
  #waiting: (() => void)[] = [];
  readonly #canFlush: boolean;
  readonly #extraFlags: number;

  constructor(private readonly upstream: Upstream) {
    const { flags } = upstream.offer;
    this.#canFlush = (flags & ExportFlag.SEND_FLUSH) !== 0;
    this.#extraFlags = !this.#canFlush && flags & ExportFlag.SEND_FUA ? CommandFlag.FUA : 0;
    upstream.restore = (session) => this.#replay(session);
  }

  async change(change: Operation): Promise<void> {
    const cost = Math.max(MIN_ENTRY_BYTES, change.data ? capacityFor(change.length) : 0);
    while (this.#bytes + cost > MAX_BYTES) await this.#room();
    const entry = this.#record(change, cost);
    try {
      await this.upstream.run(async (session) => {
        await session.request(entry.operation);
        this.#acknowledged.push(entry);
      });
    } catch (error) {
      // The buffer is left to the collector, since a stalled socket may yet send from it.
      this.#bytes -= cost;
      throw error;
    } finally {
      for (const wake of this.#waiting.splice(0)) wake();
    }
    // A server without FLUSH has nothing more to promise.
    if (!this.#canFlush) this.#dropUpTo(this.#dropped + this.#acknowledged.length);
    // Should this fail, the entries stay, and the failure comes to whoever needs them gone.
    else if (this.#bytes >= FLUSH_AT_BYTES) this.#flushUnasked().catch(() => undefined);
  }

  async flush(): Promise<void> {
    if (!this.#canFlush || this.#acknowledged.length === 0) return;
    await this.upstream.run(async (session) => {
      const covered = this.#dropped + this.#acknowledged.length;
      await session.request(FLUSH);
      this.#dropUpTo(covered);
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
    if (this.#canFlush && this.#acknowledged.length > 0) return this.#flushUnasked();
    return new Promise((resolve) => this.#waiting.push(resolve));
  }

  #flushUnasked(): Promise<void> {
    return (this.#ownFlush ??= this.flush().finally(() => (this.#ownFlush = undefined)));
  }

  #dropUpTo(count: number): void {
    for (const { buffer, cost } of this.#acknowledged.splice(0, count - this.#dropped)) {
      if (buffer) recycleBuffer(buffer);
      this.#bytes -= cost;
      this.#dropped++;
    }
  }

  #replay(session: Session): Promise<void> {
    const order = new WriteOrder();
    return inParallel(this.#acknowledged.values(), ({ operation }) =>
      order.run(operation.offset, operation.length, async () => {
        // A zero that was fast once has been promised, however slow it is now.
        await session.request({ ...operation, flags: operation.flags & ~CommandFlag.FAST_ZERO });
      }),
    );
  }
}
