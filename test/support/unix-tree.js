/**
 * A script that fills its directory, as root, with all that FAT alone cannot hold. Its times are
 * even seconds, so that they can be compared exactly.
 */
export const UNIX_TREE = `umask 22
  mkdir -p bin dev home/ann; mkdir -m 1777 tmp
  echo program | tee bin/setuid >bin/setgid; chgrp 50 bin/setgid
  chmod 4755 bin/setuid; chmod 2755 bin/setgid
  ln -s setuid bin/link; ln -s '/no such/target é' dangling; chown -h 7:8 dangling
  mknod -m 666 dev/null c 1 3; mknod -m 660 dev/nvme b 259 70000; mkfifo dev/pipe
  echo hush >home/ann/secret; chmod 600 home/ann/secret; chmod 700 home/ann
  chown -R 1000:1000 home/ann; echo far >home/far; chown 4000000000:100000 home/far
  find . -mindepth 1 -exec touch -hd @1600000000 {} +`;
