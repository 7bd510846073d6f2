# This runs before a page's commands, and imitates a reader with a second terminal.
set -e -o pipefail

# `shardpipe run` keeps serving until the next `run` or the end of the page.
shardpipe() {
    if [ "$1" != run ]; then
        command shardpipe "$@"
        return
    fi
    stop_serving
    : >served.log
    "$(type -P shardpipe)" "$@" >>served.log &
    serving=$!
    until grep -q '^Serving ' served.log; do
        kill -0 "$serving"
        sleep 0.1
    done
}

stop_serving() {
    if [ -n "${serving:-}" ]; then
        kill "$serving"
        wait "$serving"
    fi
}

# The package is installed already. tests/install/ covers that step.
pip() { [ "$1" = install ]; }

trap stop_serving EXIT
set -x
