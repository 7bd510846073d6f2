# shellcheck shell=bash
# What the scripts in this folder ask of the machine that they run on. Sourced, not run.

# Every path is under ROOT, so that the scripts can be tried on a folder.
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
