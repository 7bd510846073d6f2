#!/usr/bin/env bash
# Put an image archive on k3s nodes over SSH, so that no registry is needed.
set -euo pipefail
# shellcheck source=k3s/host.sh
source "$(dirname "$0")/host.sh"

(($# >= 2)) || die "Usage: $0 IMAGE.tar [USER@]NODE..."
archive=$1
shift
tar -tf "$archive" manifest.json &>/dev/null ||
    die "$archive is not an image archive. Make one with: docker save -o $archive shardpipe:0.1.0"

# k3s imports each archive in this folder when it appears, and again at each start.
folder=$ROOT/var/lib/rancher/k3s/agent/images
target=$folder/shardpipe.tar
partial=$folder/../shardpipe.partial

on_node() {
    ssh -- "$1" "sudo -n sh -ec '$2'"
}

# The node checks the checksum, so it imports neither a damaged archive nor one that it has.
sum=$(cksum <"$archive")
failed=()
for node in "$@"; do
    if on_node "$node" "test -f $target; test \"\$(cksum <$target)\" = \"$sum\"" </dev/null; then
        echo "$node has the image."
    elif on_node "$node" "mkdir -p $folder; cat >$partial
        test \"\$(cksum <$partial)\" = \"$sum\"; mv $partial $target" <"$archive"; then
        echo "$node got the image."
    else
        failed+=("$node")
    fi
done
((${#failed[@]} == 0)) ||
    die "Could not copy to ${failed[*]}. Each node needs SSH, and sudo without a password."
