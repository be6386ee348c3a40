import { systemCall } from './libc.js';

const SOL_SOCKET = 1;
const SO_SNDBUF = 7;
const SOCKADDR_UN_BYTES = 110;
const SUN_PATH_OFFSET = 2;

const setsockopt = systemCall('int setsockopt(int fd, int level, int name, void *, uint32)');
const getsockname = systemCall('int getsockname(int fd, void *address, void *length)');

/** Asks for a send buffer of this size. The kernel grants up to net.core.wmem_max. */
export function setSendBuffer(fd: number, bytes: number): void {
  const value = Int32Array.of(bytes);
  try {
    setsockopt(fd, SOL_SOCKET, SO_SNDBUF, value, value.byteLength);
  } catch {
    // The socket works as well with the buffer that it has, only more slowly.
  }
}

/** Where a Unix socket is bound. An abstract name starts with NUL. */
export function unixSocketPath(fd: number): string {
  const address = Buffer.alloc(SOCKADDR_UN_BYTES);
  const length = Uint32Array.of(address.length);
  getsockname(fd, address, length);
  return address.toString('utf8', SUN_PATH_OFFSET, length[0]).replace(/\0$/, '');
}
