import { constants } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Attributes, FileSystem, NodeId } from '../file-system.js';
import { CACHE_SECONDS, dropNameNotice } from './replies.js';

/** How long a request may wait for a name to be dropped; see `whenCurrent`. */
const MAX_DROP_WAIT_MS = 1000;

interface Inode {
  /** How often the kernel has been given this node, less what it has forgotten. */
  lookups: number;
  /** The one name by which the kernel may find it without asking. */
  directory: NodeId;
  name: string | undefined;
  /** Whether the kernel has been given it under another name as well. */
  respelled: boolean;
}

const isDirectory = ({ mode }: Attributes): boolean =>
  (mode & constants.S_IFMT) === constants.S_IFDIR;

/**
 * What the kernel remembers of a file system: its inodes, and the names that lead to them.
 *
 * The kernel compares names byte by byte, while FAT answers to `readme.txt`, `README.TXT` and a
 * short alias alike. So that no spelling outlives its file, only the first is cached; the others
 * are asked for at each use. If a file is removed or renamed by another spelling, the kernel is
 * told to drop the cached one. A directory needs none of this, because the kernel keeps one name
 * for it and respells that at each lookup.
 */
export class KernelCache {
  /** Counts the inodes that the kernel has let go of. */
  releases = 0;

  readonly #inodes = new Map<NodeId, Inode>();
  readonly #dropping = new Map<NodeId, Promise<unknown>>();

  constructor(
    private readonly fileSystem: Pick<FileSystem, 'hold' | 'release'>,
    private readonly notify: (notice: Buffer) => Promise<void>,
  ) {}

  /** Records that the kernel gets a node, and gives the seconds for which it may cache the name. */
  remember(node: Attributes, directory: NodeId, name: string): number {
    let inode = this.#inodes.get(node.id);
    if (!inode) {
      this.fileSystem.hold(node.id);
      inode = { lookups: 0, directory, name: undefined, respelled: false };
      this.#inodes.set(node.id, inode);
    }
    inode.lookups++;
    if (name === '.' || name === '..') return 0;
    inode.respelled ||= (inode.name ?? name) !== name;
    if (inode.name === undefined || isDirectory(node)) {
      inode.directory = directory;
      inode.name = name;
    }
    return inode.name === name ? CACHE_SECONDS : 0;
  }

  forget(node: NodeId, lookups: number): void {
    const inode = this.#inodes.get(node);
    if (!inode || (inode.lookups -= lookups) > 0) return;
    this.#inodes.delete(node);
    this.releases++;
    this.fileSystem.release(node, 1);
  }

  /** Whether the kernel may know `node` by a name that is not this one. */
  hasOtherName(node: NodeId, name: string): boolean {
    const inode = this.#inodes.get(node);
    if (!inode || name === '.' || name === '..') return false;
    return inode.respelled || (inode.name ?? name) !== name;
  }

  /** Follows the removal of a node that the kernel called `name`. */
  removed(node: NodeId, name: string): void {
    const inode = this.#inodes.get(node);
    if (inode?.name === undefined) return;
    if (inode.name !== name) this.#drop(inode.directory, inode.name);
    inode.name = undefined;
  }

  /** Follows the renaming of a node that the kernel called `name`. */
  renamed(node: NodeId, name: string, directory: NodeId, newName: string): void {
    const inode = this.#inodes.get(node);
    if (!inode || (inode.directory === directory && inode.name === newName)) return;
    this.removed(node, name);
    inode.directory = directory;
    inode.name = newName;
  }

  /**
   * A name can be dropped only after the call that made it stale has returned, and by then its
   * program may be looking again. But a path through a directory that has just changed first asks
   * for its attributes, and that request waits here. The wait is bounded, because now and then the
   * asker holds the very lock that the drop needs.
   */
  whenCurrent(directory: NodeId): Promise<unknown> | undefined {
    const dropping = this.#dropping.get(directory);
    return dropping && Promise.race([dropping, sleep(MAX_DROP_WAIT_MS, 0, { ref: false })]);
  }

  #drop(directory: NodeId, name: string): void {
    // One after another, so that a locked directory ties up one thread at most.
    const earlier = this.#dropping.get(directory) ?? Promise.resolve();
    const dropped = earlier.then(async () => {
      await this.notify(dropNameNotice(directory, name));
      if (this.#dropping.get(directory) === dropped) this.#dropping.delete(directory);
    });
    this.#dropping.set(directory, dropped);
  }
}
