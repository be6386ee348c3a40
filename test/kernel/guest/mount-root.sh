#!/bin/busybox sh
# The initramfs's init. The root is the host's, read-only, under a writable layer in memory.
set -e
/bin/busybox --install -s /bin
for module in /modules/*; do insmod "$module"; done

from_host() {
  mkdir -p "$2"
  mount -t 9p -o "trans=virtio,version=9p2000.L,msize=512000,$3" "$1" "$2"
}
in_kernel() {
  mkdir -p "$2"
  mount -t "$1" ${3:+-o "$3"} "$1" "$2"
}

from_host root /host ro,cache=loose
in_kernel tmpfs /layer
mkdir /layer/upper /layer/work
in_kernel overlay /guest lowerdir=/host,upperdir=/layer/upper,workdir=/layer/work
in_kernel proc /guest/proc
in_kernel sysfs /guest/sys
in_kernel devtmpfs /guest/dev
in_kernel devpts /guest/dev/pts
in_kernel tmpfs /guest/dev/shm
in_kernel tmpfs /guest/run mode=755
in_kernel tmpfs /guest/mnt
from_host control /guest/run/guest cache=none
from_host shared "/guest$(cat /guest/run/guest/shared-path)" cache=mmap
ip link set lo up
exec switch_root /guest /bin/bash /run/guest/start
