#!/usr/bin/env bash
# apt-install.sh PACKAGE...: installs packages for their programs alone. Debian would start their
# services (Prometheus, NFS, nbd-server) and enable them for every boot; this does neither.
set -euo pipefail
export DEBIAN_FRONTEND=noninteractive LC_ALL=C
policy=/usr/sbin/policy-rc.d
own_policy=$policy.before-dosfs

# The links by which systemd and SysV init start a service at boot.
boot_links() {
  { find /etc/systemd/system/*.{wants,requires} /etc/rc?.d/S* -type l 2>/dev/null || true; } | sort
}

forbid_starting() {
  # A run that was killed has left our policy, which is not the one to keep.
  if [[ -e $policy || -L $policy ]] && ! grep -qs dosfs $policy; then mv $policy $own_policy; fi
  printf '#!/bin/sh\n# Here only while dosfs installs its test peers.\nexit 101\n' >$policy
  chmod +x $policy
}

undo_enabling() {
  local link
  for link in $(comm -13 <(echo "$links_before") <(boot_links)); do
    case $link in
    /etc/rc?.d/*) update-rc.d "${link##*/S??}" disable 2>/dev/null ;;
    *) rm -f "$link" ;;
    esac
  done
  [[ ! -d /run/systemd/system ]] || systemctl daemon-reload
}

allow_starting() {
  rm -f $policy
  if [[ -e $own_policy || -L $own_policy ]]; then mv $own_policy $policy; fi
}

apt-get update -qq || echo 'Going on with the package lists as they are.'
# One package that this release lacks must not keep out the rest.
mapfile -t available < <(apt-cache policy "$@" |
  awk '/^[^ ]/ { sub(/:$/, ""); name = $0 } $1 == "Candidate:" && $2 != "(none)" { print name }')

links_before=$(boot_links)
trap 'set +e; undo_enabling; allow_starting' EXIT
forbid_starting
# Packages announce the services that they enable, which would mislead, so only a failure is shown.
log=$(apt-get install -qq --no-install-recommends --no-remove --no-upgrade \
  -o DPkg::Lock::Timeout=300 "${available[@]}" 2>&1 </dev/null) || {
  echo "$log" >&2
  exit 1
}
