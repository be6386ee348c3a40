import { errorMessage } from '../device/errors.js';
import type { Log } from '../device/log.js';
import { sharedRuns } from '../device/turns.js';
import type { PageTable } from './page-table.js';
import type { Span } from './spans.js';
import type { CacheCounters } from './status.js';
import type { StoreWriter } from './store-writer.js';

const MAX_DIRTY_AGE_MS = 3000;
const MAX_TICKS_UNFLUSHED = 10;
/** Shares of the cache: write-back starts by itself at the first, and writers wait at the second. */
const BUSY_SHARE = 1 / 4;
const FULL_SHARE = 1 / 2;

const FIRST_RETRY_MS = 50;
/** After this many failures in a row, a writer that lacks room gets one more try, or its error. */
const FAILURES_TO_GIVE_UP = 4;

const ignore = (): void => undefined;

/** Decides when dirty data goes to the store, and keeps trying when it will not go. */
export class WriteBack {
  #timer: NodeJS.Timeout | undefined;
  #wasWrittenSinceTick = false;
  #ticksSinceFlush = 0;
  #isRelieving = false;
  #isFlooded = false;
  #failures = 0;
  #failure: unknown;
  #stopped = false;

  constructor(
    private readonly writer: StoreWriter,
    private readonly pages: PageTable,
    /** Called before each sweep, to take from it the mirror sectors that may wait. */
    private readonly deferMirrors: () => void,
    private readonly counters: CacheCounters,
    private readonly log: Log,
  ) {}

  get error(): string | undefined {
    return this.#failures > 0 ? errorMessage(this.#failure) : undefined;
  }

  /** Whether more has been written since the last flush than the cache could keep. */
  get isFlooded(): boolean {
    return this.#isFlooded;
  }

  hasRoom(pages: number): boolean {
    return this.pages.dirty.size + pages <= this.pages.capacity * FULL_SHARE;
  }

  /** Waits until there may be more room. */
  async progress(): Promise<void> {
    if (this.#failures >= FAILURES_TO_GIVE_UP) return this.flush();
    this.#relieve();
    await this.writer.progress.wait();
  }

  /** Call after any change, whether it is held or went past the pages. */
  noteWrite(): void {
    this.#wasWrittenSinceTick = true;
    this.#timer ??= this.#tickIn(MAX_DIRTY_AGE_MS);
    this.#relieve();
  }

  /** Hands one span to the store, without asking for it to be durable. */
  writeThrough(span: Span): Promise<void> {
    return this.#watch(this.writer.sweep(this.pages.within(span)));
  }

  async flush(): Promise<void> {
    // This flush covers all that the timer was waiting on, and a later write starts it again.
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#ticksSinceFlush = 0;
    this.#isFlooded = false;
    await this.#sweep();
    await this.#watch(this.writer.flush());
    if (this.#failures > 0) this.log.info('The store is taking writes again.');
    this.#failures = 0;
    this.writer.progress.wakeAll();
    this.#relieve();
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }

  #relieve(): void {
    if (this.#isRelieving || this.#failures > 0) return;
    if (this.pages.dirty.size < this.pages.capacity * BUSY_SHARE) return;
    this.#isRelieving = this.#isFlooded = true;
    void this.#sweep()
      .catch(ignore)
      .then(() => {
        this.#isRelieving = false;
        this.writer.progress.wakeAll();
        this.#relieve();
      });
  }

  /** A flush in the midst of writes would only hold them up, so that waits for a pause. */
  #tick(): Promise<void> {
    const isOverdue = ++this.#ticksSinceFlush >= MAX_TICKS_UNFLUSHED;
    if (this.#failures > 0 || isOverdue || !this.#wasWrittenSinceTick) return this.flush();
    this.#wasWrittenSinceTick = false;
    this.#timer = this.#tickIn(MAX_DIRTY_AGE_MS);
    return this.#sweep();
  }

  readonly #sweep = sharedRuns(() => {
    this.deferMirrors();
    return this.#watch(this.writer.sweep(this.pages.dirty));
  });

  async #watch(attempt: Promise<void>): Promise<void> {
    try {
      await attempt;
    } catch (error) {
      this.#noteFailure(error);
      throw error;
    }
  }

  #noteFailure(error: unknown): void {
    if (this.#failures === 0) {
      this.log.error(`Write-back failed, and will be tried again: ${errorMessage(error)}.`);
    }
    this.counters.writeBackErrors++;
    this.#failure = error;
    clearTimeout(this.#timer);
    this.#timer = this.#tickIn(Math.min(FIRST_RETRY_MS * 2 ** this.#failures++, MAX_DIRTY_AGE_MS));
    this.writer.progress.wakeAll();
  }

  #tickIn(milliseconds: number): NodeJS.Timeout | undefined {
    if (this.#stopped) return undefined;
    return setTimeout(() => void this.#tick().catch(ignore), milliseconds);
  }
}
