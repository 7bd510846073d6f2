#!/usr/bin/env bash
# Say whether this machine can be a k3s server or agent for shardpipe. Changes nothing.
set -euo pipefail
# shellcheck source=k3s/host.sh
source "$(dirname "$0")/host.sh"

# A board reports somewhat less memory than it is sold with. These limits are for 2 GB and 512 MB.
case ${1:-} in
server) needed_mib=1700 ;;
agent) needed_mib=400 ;;
*) die "Usage: $0 server|agent" ;;
esac

problems=0
problem() {
    echo "problem: $*" >&2
    problems=$((problems + 1))
}
warning() {
    echo "warning: $*" >&2
}

# uname would mislead, because a 32-bit Pi OS runs on a 64-bit kernel.
architecture=$(dpkg --print-architecture)
if [[ $architecture != arm64 && $architecture != amd64 ]]; then
    problem "The system is $architecture, but ONNX Runtime needs arm64 or amd64. Flash a 64-bit OS."
fi

memory_mib=$(awk '/^MemTotal:/ { print int($2 / 1024) }' "$ROOT/proc/meminfo")
if ((memory_mib < needed_mib)); then
    problem "There are $memory_mib MiB of memory, but a k3s $1 needs $needed_mib. Use a larger board."
fi

free_mib=$(df -Pm "$ROOT/var/lib" | awk 'NR == 2 { print $4 }')
if ((free_mib < 2048)); then
    problem "There are $free_mib MiB free in /var/lib, but k3s and the image need 2048."
fi

if ! has_memory_cgroup; then
    problem "The memory cgroup is off. Run enable-cgroups.sh and reboot."
fi

name=$(<"$ROOT/etc/hostname")
case $name in
raspberrypi | ubuntu | localhost)
    problem "The hostname is still $name, but each node needs its own. Set one with hostnamectl."
    ;;
esac

if [[ $(timedatectl show --property=NTPSynchronized --value 2>/dev/null) != yes ]]; then
    warning "The clock is not synchronized, so certificates may look not yet valid."
fi

if (($(getconf PAGESIZE) != 4096)); then
    warning "Memory pages are not 4 KiB. If workers abort, add kernel=kernel8.img to config.txt."
fi

throttled=$(vcgencmd get_throttled 2>/dev/null || true)
if [[ $throttled == throttled=* && $throttled != throttled=0x0 ]]; then
    warning "The board has been slowed down ($throttled). Check its power supply and cooling."
fi

((problems == 0)) || exit 1
echo "$name can be a k3s $1."
