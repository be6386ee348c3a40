import { setImmediate as nextTurn } from 'node:timers/promises';
import type { BlockDevice } from '../device/block-device.js';
import type { BufferPool } from '../device/buffer-pool.js';
import { MiB } from '../device/sizes.js';
import { allFinished, sharedRuns, Signal } from '../device/turns.js';
import { WriteOrder } from '../device/write-order.js';
import type { Fetcher } from './fetcher.js';
import { type Page, sectorMask } from './page.js';
import type { PageTable } from './page-table.js';
import { type Policy, TRANSFER_BYTES } from './policy.js';
import { merge, type Span, split } from './spans.js';

const MAX_WRITES = 16;
/** A store that answers at once would otherwise take a whole sweep with no client heard. */
const BYTES_PER_TURN = MiB;

/**
 * All changing of the store. No two changes to a sector are ever under way at once, and a sector
 * stays dirty until the store has taken its latest bytes.
 */
export class StoreWriter {
  /** Woken whenever a run has been stored, or has failed. */
  readonly progress = new Signal();
  readonly #order = new WriteOrder();
  #writes = 0;
  #writeBytes = 0;
  #isFlushed = true;
  /** Where the last run ended. */
  #head = -1;

  constructor(
    private readonly store: BlockDevice,
    private readonly pages: PageTable,
    private readonly policy: Policy,
    private readonly buffers: BufferPool,
    private readonly fetcher: Fetcher,
  ) {}

  /** Stores what is now dirty in `pages`, in disk order. One run's failure does not stop the rest. */
  async sweep(pages: Iterable<Page>): Promise<void> {
    const pending = new Set<Promise<void>>();
    const failures: unknown[] = [];
    let sinceTurn = 0;
    for (const run of this.#fromHead(this.#runs(pages, (page) => page.dirty))) {
      const length = run.end - run.start;
      if ((sinceTurn += length) > BYTES_PER_TURN) sinceTurn = await nextTurn(0);
      while (this.#writes >= MAX_WRITES || this.#writeBytes + length > TRANSFER_BYTES) {
        await this.progress.wait();
      }
      const job: Promise<void> = this.#storeRun(run)
        .catch((error: unknown) => void failures.push(error))
        .then(() => void pending.delete(job));
      pending.add(job);
    }
    await Promise.all(pending);
    if (failures.length > 0) throw failures[0];
  }

  /** Makes durable all that the store has been given. */
  readonly flush = sharedRuns(async () => {
    if (this.#isFlushed) return;
    this.#isFlushed = true;
    await this.store.flush().catch((error: unknown) => {
      this.#isFlushed = false;
      throw error;
    });
  });

  /**
   * Makes a change that goes past the pages. `reconcile` brings them into line, in the same
   * instant as the change counts as made. After a failure the store's bytes are anyone's guess.
   */
  bypass(span: Span, change: () => Promise<void>, reconcile: () => void): Promise<void> {
    return this.#order.run(span.start, span.end - span.start, async () => {
      try {
        await change();
        reconcile();
      } catch (error) {
        this.pages.forget(span, 'clean');
        throw error;
      } finally {
        this.#noteChanged(span);
      }
    });
  }

  /** Writes whole sectors past the pages, if that needs no waiting. */
  bypassNow(offset: number, source: Buffer, at: number, length: number): boolean {
    if (!this.#order.isClear(offset, length)) return false;
    if (!this.store.writeNow?.(offset, source, at, length)) return false;
    const span = { start: offset, end: offset + length };
    this.pages.forget(span, 'all');
    this.#noteChanged(span);
    return true;
  }

  async #storeRun(run: Span): Promise<void> {
    this.#writes++;
    this.#writeBytes += run.end - run.start;
    try {
      await this.#order.run(run.start, run.end - run.start, () => {
        // The wait for its turn may have left less to do.
        const dirty = (page: Page): number =>
          page.dirty & sectorMask(page.index, run.start, run.end);
        return allFinished(this.#runs(this.pages.within(run), dirty).map((it) => this.#store(it)));
      });
    } finally {
      this.#writes--;
      this.#writeBytes -= run.end - run.start;
      this.progress.wakeAll();
    }
  }

  async #store(span: Span): Promise<void> {
    const { start, end } = span;
    this.#head = end;
    const bytes = this.buffers.take(end - start);
    this.pages.copyOut(start, end, bytes, 0);
    for (const page of this.pages.within(span)) page.storing |= sectorMask(page.index, start, end);
    let isStored = false;
    try {
      await this.store.write(start, bytes);
      isStored = true;
    } finally {
      this.buffers.give(bytes);
      this.#noteChanged(span);
      for (const page of this.pages.within(span)) {
        const sent = page.storing & sectorMask(page.index, start, end);
        page.storing &= ~sent;
        if (!isStored) continue;
        page.dirty &= ~sent;
        page.lagging &= ~sent;
        this.pages.refile(page);
      }
    }
  }

  /** Runs join across gaps of less than a block, where memory has the store's own bytes for them. */
  #runs(pages: Iterable<Page>, select: (page: Page) => number): Span[] {
    const { blockSize, largestTransfer } = this.policy;
    const bridges = (start: number, end: number): boolean =>
      end - start < blockSize &&
      this.pages.holds(start, end) &&
      this.pages.within({ start, end }).every((page) => page.lagging === 0);
    return merge(this.pages.spans(pages, select), bridges).flatMap((run) =>
      split(run, largestTransfer),
    );
  }

  /** A run that carries on from the last needs no seek, so the sweep starts there and wraps round. */
  #fromHead(runs: Span[]): Span[] {
    const first = runs.findIndex(({ start }) => start === this.#head);
    return first > 0 ? [...runs.slice(first), ...runs.slice(0, first)] : runs;
  }

  #noteChanged(span: Span): void {
    this.#isFlushed = false;
    this.fetcher.spoil(span);
  }
}
