# shellcheck shell=bash
# The test cluster's network. Host N's eth0 is joined to portN of one switch.

# shellcheck source=launch/lib/messages.sh
source "${checkout:?}/launch/lib/messages.sh"

address_of() {
    echo "10.77.0.$1"
}

hardware_address_of() {
    printf '02:00:00:00:00:%02x' "$1"
}

# IPv6 chatters on a new link, and the counters should hold the job's traffic alone.
silence_ipv6() {
    { echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6; } 2>/dev/null || true
}

# urgently COMMAND: ranks spin while they wait, and would keep it from its turn on a core.
urgently() {
    if chrt --fifo 1 true 2>/dev/null; then chrt --fifo 1 "$@"; else nice -n -20 "$@"; fi
}

# add_host NUMBER HOSTS RATE DELAY ROUTED: a host is on the switch, unless ROUTED is set.
add_host() {
    local number=$1 hosts=$2 rate=$3 delay=$4 routed=$5 host=host$1 port=port$1 other
    ip netns add "$host"
    ip link add "$port" up type veth peer name eth0 netns "$host"
    if [[ -n $routed ]]; then
        ip link set "$port" address "$(hardware_address_of 0)"
        ip route add "$(address_of "$number")" dev "$port"
        ip neighbour add "$(address_of "$number")" lladdr "$(hardware_address_of "$number")" \
            dev "$port"
    else
        ip link set "$port" master switch
    fi
    {
        echo "link set eth0 addrgenmode none address $(hardware_address_of "$number")"
        echo "address add $(address_of "$number")/24 dev eth0"
        echo "link set eth0 up"
        echo "link set lo up"
        # The kernel caps the entries that ARP learns, over all namespaces, but not these.
        for ((other = 1; other <= hosts; other++)); do
            printf 'neighbour add %s lladdr 02:00:00:00:00:%02x dev eth0\n' \
                "$(address_of "$other")" "$((${#routed} ? 0 : other))"
        done
    } | ip -netns "$host" -batch -
    if [[ -n $rate ]]; then
        limit_rate "$rate" "$port"
        limit_rate "$rate" eth0 -netns "$host"
    fi
    [[ -z $delay ]] || delay_packets "$number" "$delay" "$rate"
}

# limit_rate RATE DEVICE [TC OPTIONS]
limit_rate() {
    local digits=${1%?bit} bytes_per_ms
    case $1 in
        *kbit) bytes_per_ms=$((digits / 8)) ;;
        *mbit) bytes_per_ms=$((digits * 125)) ;;
        *gbit) bytes_per_ms=$((digits * 125000)) ;;
        *) bytes_per_ms=$((${1%bit} / 8000)) ;;
    esac
    # A burst passes at any speed, so keep it short. The queue is long, so that TCP loses nothing.
    tc "${@:3}" qdisc add dev "$2" root handle 1: tbf \
        rate "$1" burst $((3100 + bytes_per_ms / 4)) limit 64mb
}

# delay_packets NUMBER MILLISECONDS RATE: on their way out of a host.
delay_packets() {
    local place=(root)
    [[ -z $3 ]] || place=(parent 1:1)
    tc -netns "host$1" qdisc add dev eth0 "${place[@]}" netem delay "$2ms" limit 100000 \
        2>/dev/null || delay_without_netem "$1" "$2"
}

# Packets from the host go port -> tap "near" -> hub -> wirefilter -> tap "far" -> switch.
# Those for the host go straight to its port, and cost nothing.
delay_without_netem() {
    local port=port$1 near=near$1 far=far$1 hub=/run/cluster/hub$1 tap
    { type -P vde_switch && type -P wirefilter; } >/dev/null ||
        refuse "--delay needs netem, which this kernel lacks; install vde-switch and vde-wirefilter"
    for tap in "$near" "$far"; do
        ip tuntap add "$tap" mode tap
        ip link set "$tap" txqueuelen 32767 up # the longest queue that newer kernels allow
    done
    ip link set "$far" master switch
    ip link set "$far" type bridge_slave learning off flood off mcast_flood off
    bridge fdb add "$(hardware_address_of "$1")" dev "$port" master static
    tc qdisc add dev "$port" ingress
    tc filter add dev "$port" ingress u32 match u32 0 0 action mirred egress redirect dev "$near"

    urgently vde_switch --daemon --hub --tap "$near" --sock "$hub" </dev/null &>"$hub.log"
    # wirefilter ends when its input does.
    sleep infinity | urgently wirefilter -v "$hub:tap://$far" -d "$2" &>>"$hub.log" &
}

# A host's end may come up a second after its port, and MPI ignores a device that is not yet up.
wait_for_links() {
    local tries states
    for ((tries = 0; tries < 400; tries++)); do
        states=$(ip -brief link && bridge link && ip -all netns exec ip -brief link)
        [[ $states =~ NO-CARRIER|disabled ]] || return 0
        sleep 0.05
    done
    refuse "the links did not come up in 20 s; try without --delay $(cat /run/cluster/*.log 2>&-)"
}

# What the hosts have sent, which is what their ports have received.
bytes_sent() {
    awk -F '[: ]+' '{ sub(/^ +/, "") } $1 ~ /^port/ { sum += $2 } END { printf "%.0f", sum }' \
        /proc/net/dev
}
