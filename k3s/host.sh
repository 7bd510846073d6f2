# shellcheck shell=bash
# Functions with which the other scripts inspect their machine. This file is sourced, not run.

# Every path is under ROOT, so that the scripts can be tested on a folder.
ROOT=${SHARDPIPE_ROOT:-}

die() {
    echo "$*" >&2
    exit 2
}

need_root() {
    [[ -n $ROOT || $EUID -eq 0 ]] || die "This changes system files. Run it with sudo."
}

has_memory_cgroup() {
    grep -qsw memory "$ROOT/sys/fs/cgroup/cgroup.controllers"
}
