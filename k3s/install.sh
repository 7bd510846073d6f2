#!/usr/bin/env bash
# Make this machine a k3s server or agent that notices a lost node in about 20 s, not 50.
set -euo pipefail
here=$(dirname "$0")
# shellcheck source=k3s/host.sh
source "$here/host.sh"

role=${1:-}
case $role:$# in
server:1)
    service=k3s
    config="kube-controller-manager-arg+:
  - node-monitor-period=2s
  - node-monitor-grace-period=20s"
    ;;
agent:2)
    service=k3s-agent
    [[ $2 =~ ^[[:alnum:].-]+$ ]] || die "SERVER is a host name or an IPv4 address, not $2."
    [[ ! -t 0 ]] || echo "Paste the server's /var/lib/rancher/k3s/server/node-token:" >&2
    # Read the token from stdin. An argument would show in process lists and shell history.
    read -rs token || true
    [[ $token =~ ^[[:alnum:]:._-]+$ ]] || die "Give the server's node-token on standard input."
    config="server: https://$2:6443
token: \"$token\""
    ;;
*) die "Usage: $0 server, or $0 agent SERVER < TOKEN_FILE" ;;
esac
need_root
"$here/preflight.sh" "$role"

other=$([[ $role == server ]] && echo k3s-agent || echo k3s)
if [[ -e $ROOT/etc/systemd/system/$other.service ]]; then
    die "This machine already runs $other. Remove that first, with $other-uninstall.sh."
fi

changed=false
put() {
    local file=$ROOT$1 content=$2
    if [[ ! -f $file || $(<"$file") != "$content" ]]; then
        mkdir -p "$(dirname "$file")"
        (umask 077 && echo "$content" >"$file")
        changed=true
    fi
}
put /etc/rancher/k3s/config.yaml.d/50-shardpipe.yaml "$config"
# A kubelet's heartbeat is its Lease, which it renews four times per lease duration.
put /var/lib/rancher/k3s/agent/etc/kubelet.conf.d/50-shardpipe.conf \
    "apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
nodeLeaseDurationSeconds: 16"

if [[ ! -e $ROOT/etc/systemd/system/$service.service ]]; then
    # Download the whole installer first, so that a truncated one is never run.
    installer=$(curl --fail --silent --show-error --location https://get.k3s.io)
    sh -s - "$role" <<<"$installer"
elif $changed; then
    systemctl restart "$service"
else
    systemctl start "$service"
fi
echo "The k3s $role is running."
