import { constants } from 'node:fs';
import { constants as os } from 'node:os';
import type { Attributes, FileSystem, NewNode, NodeId } from '../file-system.js';
import type { KernelCache } from './kernel-cache.js';
import type { Message } from './message.js';
import { nameBeingRenamedTo } from './pending-rename.js';
import { RENAME_NOREPLACE } from './protocol.js';
import { absenceReply, CACHE_SECONDS, entryReply } from './replies.js';

const { S_IFDIR, S_IFLNK, S_IFMT } = constants;
const S_ISGID = 0o2000;

/** The requests that find, make, remove and move names. */
export class NameOperations {
  /** The node that each renaming thread was just told is absent; see pending-rename.ts. */
  readonly #hidden = new Map<number, NodeId>();

  constructor(
    private readonly fileSystem: FileSystem,
    private readonly cache: KernelCache,
  ) {}

  async lookup(message: Message): Promise<number> {
    const { fileSystem, cache } = this;
    const directory = message.node;
    const name = message.nameIfValid(0);
    if (this.#hidden.size > 0) this.#hidden.delete(message.caller.thread);
    if (name === undefined) return absenceReply(message, 0);

    let found = await fileSystem.lookup(directory, name);
    if (found && cache.hasOtherName(found.id, name) && !fileSystem.readOnly) {
      const hide = await this.#isOwnTarget(message, name, found);
      if (hide) this.#hidden.set(message.caller.thread, found.id);
      found = hide ? undefined : await fileSystem.lookup(directory, name);
    }
    if (found) return entryReply(message, found, cache.remember(found, directory, name));
    const mayAppear = fileSystem.foldsCase && !fileSystem.readOnly;
    return absenceReply(message, mayAppear ? 0 : CACHE_SECONDS);
  }

  makeNode(message: Message): Promise<number> {
    return this.#create(message, message.name(16), { mode: message.u32(0), rdev: message.u32(4) });
  }

  makeDirectory(message: Message): Promise<number> {
    return this.#create(message, message.name(8), { mode: S_IFDIR | message.u32(0) });
  }

  makeSymlink(message: Message): Promise<number> {
    const link = { mode: S_IFLNK | 0o777, target: message.secondName(0) };
    return this.#create(message, message.name(0), link);
  }

  async unlink(message: Message): Promise<number> {
    const [directory, name] = [message.node, message.name(0)];
    const file = await this.fileSystem.lookup(directory, name);
    await this.fileSystem.unlink(directory, name);
    if (file) this.cache.removed(file.id, name);
    return 0;
  }

  async removeDirectory(message: Message): Promise<number> {
    await this.fileSystem.removeDirectory(message.node, message.name(0));
    return 0;
  }

  async rename(message: Message, flags: number, namesAt: number): Promise<number> {
    if (flags & ~RENAME_NOREPLACE) return -os.errno.EINVAL;
    const [from, name] = [message.node, message.name(namesAt)];
    const [to, newName] = [message.u64(0), message.secondName(namesAt)];
    const source = await this.fileSystem.lookup(from, name);
    const target = await this.fileSystem.lookup(to, newName);
    const replaces = target && target.id !== source?.id;

    // The kernel has not checked the caller's right to replace a file that it was not shown.
    const { thread } = message.caller;
    if (replaces && this.#hidden.get(thread) === target.id) return -os.errno.EEXIST;
    this.#hidden.delete(thread);

    const noReplace = flags === RENAME_NOREPLACE && target?.id !== source?.id;
    await this.fileSystem.rename(from, name, to, newName, { noReplace });
    if (replaces) this.cache.removed(target.id, newName);
    if (source) this.cache.renamed(source.id, name, to, newName);
    return 0;
  }

  /** Whether this lookup is for the new name in a rename of the very node that it finds. */
  async #isOwnTarget(message: Message, name: string, node: Attributes): Promise<boolean> {
    const oldName = await nameBeingRenamedTo(message.caller.thread, name);
    if (oldName === undefined) return false;
    const source = await this.fileSystem.lookup(message.node, oldName).catch(() => undefined);
    return source?.id === node.id;
  }

  async #create(message: Message, name: string, node: NewNode): Promise<number> {
    const directory = message.node;
    const parent = await this.fileSystem.attributes(directory);
    const { uid, gid } = message.caller;
    const inherited = parent.mode & S_ISGID;
    const created = await this.fileSystem.create(directory, name, {
      mode: (node.mode & S_IFMT) === S_IFDIR ? node.mode | inherited : node.mode,
      uid,
      gid: inherited ? parent.gid : gid,
      rdev: node.rdev,
      target: node.target,
    });
    return entryReply(message, created, this.cache.remember(created, directory, name));
  }
}
