#!/usr/bin/env bash
# Turn on the memory cgroup, which k3s needs and Raspberry Pi OS leaves off.
set -euo pipefail
# shellcheck source=k3s/host.sh
source "$(dirname "$0")/host.sh"

if has_memory_cgroup; then
    echo "The memory cgroup is on."
    exit
fi
need_root

# Newer systems keep a /boot/cmdline.txt that only says where the real one is.
file=$ROOT/boot/firmware/cmdline.txt
[[ -f $file ]] || file=$ROOT/boot/cmdline.txt
[[ -f $file ]] || die "There is no cmdline.txt in /boot/firmware or /boot. Is this a Raspberry Pi?"

# The firmware reads only the first line.
read -ra words < <(head -n 1 "$file" | tr -d '\r') || true
((${#words[@]})) || die "The first line of $file is empty. Restore it before you reboot."
kept=()
for word in "${words[@]}"; do
    case $word in
    cgroup_memory=* | cgroup_enable=memory | cgroup_disable=memory) ;;
    *) kept+=("$word") ;;
    esac
done
line="${kept[*]} cgroup_memory=1 cgroup_enable=memory"

if [[ $(<"$file") != "$line" ]]; then
    [[ -e $file.original ]] || cp "$file" "$file.original"
    # A truncated command line would stop the board from booting, so replace the file atomically.
    echo "$line" >"$file.new"
    sync "$file.new"
    mv "$file.new" "$file"
fi
echo "Reboot to turn the memory cgroup on."
