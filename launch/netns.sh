#!/usr/bin/env bash
set -euo pipefail
checkout=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck source=launch/lib/mpiexec.sh
source "$checkout/launch/lib/mpiexec.sh"

usage() {
    cat <<'END'
usage: launch/netns.sh [CLUSTER OPTIONS] [--] [COMMAND] [OPTIONS]
       launch/netns.sh [CLUSTER OPTIONS] [--] --script FILE.py [ARGUMENTS]

Runs mpigossip, or a Python script, on a test cluster of network namespaces, which lasts as long
as the run. It needs Linux and root.

  --hosts N           host1 to hostN, on one switch (default: 4)
  --ranks-per-host K  (default: 1)
  --rate RATE         what each host can send, and receive: 500kbit, 100mbit, 1gbit
  --delay MS          added to each packet's way from one host to another
  --private DIR       only host1 sees what is in this folder; may be repeated
  --links LINKS       in place of the switch, the network that mpigossip's --links describes, with
                      a host at each node's place, and 8 at most; a run also gets these options
  --link-units UNITS  as for mpigossip
  --dry-run           check the options and print the command, which needs no root
END
}

take_dry_run "$@"
set -- ${words[@]+"${words[@]}"}
hosts=4 given_hosts='' ranks_per_host=1 rate='' delay='' private='' plan='' links=() units=()
while (($#)); do
    [[ ! $1 =~ ^--(hosts|ranks-per-host|rate|delay|private|links|link-units)= ]] ||
        set -- "${1%%=*}" "${1#*=}" "${@:2}"
    case $1 in
        -h | --help) usage && exit ;;
        --hosts) hosts=${2:-} given_hosts=${2:-} ;;
        --links) links=("--links=${2:-}") ;;
        --link-units) units=("--link-units=${2:-}") ;;
        --ranks-per-host) ranks_per_host=${2:-} ;;
        --rate)
            rate=${2:-}
            [[ $rate =~ ^[1-9][0-9]{0,5}[kmg]bit$ ]] ||
                refuse "--rate must be like 500kbit, 100mbit or 1gbit, not '$rate'"
            ;;
        --delay)
            delay=${2:-}
            [[ $delay =~ ^(0|[1-9][0-9]{0,3})$ ]] ||
                refuse "--delay must be a whole number of milliseconds below 10000, not '$delay'"
            delay=${delay#0}
            ;;
        --private)
            [[ -d ${2:-} && $2 != *$'\n'* ]] || refuse "--private needs a folder, not '${2:-}'"
            private+=$(realpath -- "$2")$'\n'
            ;;
        --) shift && break ;;
        *) break ;;
    esac
    shift $(($# > 1 ? 2 : 1))
done
require_count --hosts "$hosts"
require_count --ranks-per-host "$ranks_per_host"
((hosts <= 250)) || refuse "--hosts can be 250 at most, not $hosts"
[[ -z ${links:-} || -z $delay ]] || refuse "--links gives the latencies; leave out --delay"
[[ -n ${links:-} || -z ${units:-} ]] || refuse "--link-units needs --links; add it"
[[ -n $dry_run || ($(uname) == Linux && $EUID == 0) ]] ||
    refuse "network namespaces need Linux and root; use sudo"
find_python ""
while IFS= read -r folder; do
    [[ -z $folder || ($python != "${folder%/}"/* && $checkout/ != "${folder%/}"/*) ]] ||
        refuse "--private $folder would hide mpigossip itself; name a folder of data"
done <<<"$private"

if [[ -n ${links:-} ]]; then
    links+=("${units[@]}" ${rate:+"--access=$rate"})
    plan=$("$python" "$checkout/launch/netns/plan.py" "$given_hosts" "$ranks_per_host" \
        "$@" "${links[@]}") || exit
    read -r hosts hosts_are_nodes rate <<<"$plan"
    # A run then reports the model's seconds beside the real ones.
    if [[ $hosts_are_nodes == yes && ${1:-run} =~ ^(run$|--) ]] &&
        [[ ! " $* " =~ \ --(links|script|resume|checkpoint)[\ =] ]]; then
        set -- "$@" "${links[@]}"
    fi
fi

# All of the cluster lives in these namespaces. When their first process ends, for whatever reason,
# the kernel removes every process, device and mount in them.
isolate=(unshare --net --mount --ipc --pid --mount-proc --kill-child)
cluster=("${isolate[@]}" "$BASH" "$checkout/launch/netns/cluster.sh")
cluster+=("$hosts" "$ranks_per_host" "$rate" "$delay" "$private" "$plan" "$@")
choose_program "$@"
end_if_dry_run $((hosts * ranks_per_host)) env "MPIGOSSIP_PYTHON=$python" "${cluster[@]}"

for tool in ip:iproute2 tc:iproute2 unshare:util-linux setpriv:util-linux hostname:hostname; do
    type -P "${tool%:*}" >/dev/null || refuse "there is no ${tool%:*}; install ${tool#*:}"
done
complaint=$("${isolate[@]}" true 2>&1) ||
    refuse "cannot make namespaces here ($complaint); in a container, use --privileged"
trap 'kill -KILL $!; wait $! 2>/dev/null || exit 130' INT
trap 'kill -KILL $!; wait $! 2>/dev/null || exit 143' TERM HUP
MPIGOSSIP_PYTHON=$python setpriv --pdeathsig KILL "${cluster[@]}" <&0 &
wait $!
