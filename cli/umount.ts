import { open } from 'node:fs/promises';
import { isAbsolute } from 'node:path';
import { Command } from 'commander';
import { stopAndWait } from '../dashboard/control/client.js';
import { runningInstances } from '../dashboard/control/instances.js';
import type { Status } from '../dashboard/status.js';
import { DosFsError, errorCode } from '../device/errors.js';
import { FileDevice } from '../device/file-device.js';
import { type Mount, readMounts } from '../device/system/mounts.js';
import {
  isAbandoned,
  MOUNT_TYPE,
  mountAt,
  realMountPoint,
  unmount,
} from '../dosfs/fuse/mount-point.js';
import { createLog } from './log.js';

async function findMount(name: string): Promise<Mount> {
  const path = await realMountPoint(name);
  const isOfImage = (mount: Mount): boolean =>
    mount.type === MOUNT_TYPE && [path, name].includes(mount.source);
  const mount = mountAt(readMounts().findLast(isOfImage)?.mountPoint ?? path);
  if (!mount) throw new DosFsError('EINVAL', `${name} is not mounted`);
  if (mount.type === MOUNT_TYPE) return mount;
  throw new DosFsError('EINVAL', `${name} is a mount of ${mount.type}, not of dosfs; use umount`);
}

/** Makes a mount's changes durable, and gives the failure if they cannot be. */
async function syncMount(mountPoint: string): Promise<unknown> {
  // A mount is closed to all but its owner, unless it says otherwise.
  const root = await open(mountPoint).catch(() => undefined);
  try {
    return await root?.sync();
  } catch (error) {
    return error;
  } finally {
    await root?.close();
  }
}

function unmountAndStop(mountPoint: string, { control, pid }: Status): Promise<void> {
  return stopAndWait(control, async () => {
    await unmount(mountPoint);
    try {
      // A mount namespace made since has its own copy of the mount, which would keep it going.
      process.kill(pid, 'SIGTERM');
    } catch {
      // It has ended already.
    }
  });
}

/** For a mount whose control socket is another user's: the image's lock shows when it is done. */
async function unmountAndAwaitLock({ mountPoint, source }: Mount): Promise<void> {
  await unmount(mountPoint);
  if (!isAbsolute(source)) return;
  try {
    await (await FileDevice.open(source, { readOnly: true, log: createLog() })).close();
  } catch (error) {
    createLog().warn(`Cannot tell whether ${source} is complete (${errorCode(error)}).`);
  }
}

async function umount(name: string): Promise<void> {
  const mount = await findMount(name);
  const { mountPoint, source, deviceNumber } = mount;
  const incomplete = (cause: string): DosFsError =>
    new DosFsError('EIO', `${mountPoint} is unmounted, but ${cause}; run dosfs fsck on ${source}`);

  if (await isAbandoned(mountPoint)) {
    await unmount(mountPoint, { lazy: true });
    throw incomplete('its process had died');
  }
  const failure = await syncMount(mountPoint);
  const instance = (await runningInstances()).findLast(
    (found) => found.mountPoint === mountPoint && found.source === source,
  );
  const elsewhere = readMounts().filter((other) => other.deviceNumber === deviceNumber).length > 1;
  if (elsewhere) {
    await unmount(mountPoint);
    createLog().warn(`${source} stays in use: it is bound to another directory too.`);
  } else if (instance) {
    await unmountAndStop(mountPoint, instance);
  } else {
    await unmountAndAwaitLock(mount);
  }
  if (failure) throw incomplete('its last changes could not be stored');
}

export const command = new Command('umount')
  .description('unmount, and wait until the image is complete')
  .argument('<directory>', 'the mount point, or what is mounted there')
  .action(umount);
