#!/usr/bin/env bash
# init.sh CACHE NODE DOSFS bash|systemd [SOCKET...]: readies the guest, then becomes its first process.
set -euo pipefail
cache=$1 node=$2 dosfs=$3 first_process=$4
shift 4
here=$(dirname "$0")

ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
mkdir -p /lib/modules /usr/local/bin
mount --bind "$cache/lib/modules" /lib/modules
modprobe -a nbd loop fuse vfat nls_cp437 nls_ascii nls_utf8
chmod 666 /dev/fuse

[[ $node == /usr/local/bin/node ]] || ln -sf "$node" /usr/local/bin/node
cp --remove-destination "$cache/busybox" /bin/busybox
ln -sf "$dosfs" /usr/local/bin/dosfs
ln -sf "$here/bin/host" /usr/local/bin/host

for socket; do
  mkdir -p "$(dirname "$socket")"
  rm -f "$socket"
  socat "UNIX-LISTEN:$socket,fork" "EXEC:$here/bin/relay $socket,nofork" &
  until [[ -S $socket ]]; do kill -0 $!; sleep 0.05; done
done

# The kernel prints the status of a first process that ends, whatever it has exec'd by then.
[[ $first_process == systemd ]] || exec bash /run/guest/script

# Nothing that the host has enabled may start, and /tmp, where tests keep files, is not emptied.
mount -t tmpfs units /etc/systemd/system
rm -f /.dockerenv /etc/crypttab
: >/etc/fstab
for unit in systemd-{tmpfiles-setup,sysusers,firstboot,hwdb-update,journal-catalog-update,binfmt}.service \
  ldconfig.service tmp.mount timers.target; do
  ln -s /dev/null "/etc/systemd/system/$unit"
done
cp "$here/script.service" /etc/systemd/system/
exec /lib/systemd/systemd --unit=script.service --show-status=no </dev/console &>/dev/console
