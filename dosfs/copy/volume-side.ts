import type { NewNode } from '../file-system.js';
import { type Files, unlessAbsent } from '../paths.js';
import type { Chunks, FileInfo, Side, Times } from './side.js';

export class VolumeSide implements Side {
  readonly prefix: string;

  constructor(
    private readonly files: Files,
    readonly isUnix: boolean,
  ) {
    this.prefix = files.prefix;
  }

  async info(path: string, followLink: boolean): Promise<FileInfo | undefined> {
    const found = await unlessAbsent(followLink ? this.files.stat(path) : this.files.lstat(path));
    return found && { ...found, identity: `${this.prefix}${found.id}/${found.generation}` };
  }

  async names(directory: string): Promise<string[]> {
    return (await this.files.list(directory)).map(({ name }) => name);
  }

  read(path: string): Chunks {
    return this.files.readChunks(path);
  }

  readLink(path: string): Promise<string> {
    return this.files.readLink(path);
  }

  async create(path: string, node: NewNode, content?: Chunks): Promise<void> {
    await this.files.create(path, node, content);
  }

  async finish(path: string, _node: NewNode, { accessed, modified }: Times): Promise<void> {
    await this.files.change(path, { accessed, modified });
  }

  replace(path: string, oldPath: string): Promise<void> {
    return this.files.rename(path, oldPath);
  }

  remove(path: string): Promise<void> {
    return this.files.remove(path);
  }
}
