# shellcheck shell=bash
# The network of netns.sh --links. Host N's eth0 is joined to portN of one namespace, which plays
# all the places: a packet passes through it once for each link of its route, and a rule picks the
# next link by the packet's two hosts and the link that it came by.

# shellcheck source=launch/netns/links.sh
source "${checkout:?}/launch/netns/links.sh"

# add_links PLAN: the lines that plan.py prints after its first.
add_links() {
    local kind device seconds rate delays=() table=1000 sender receiver from to
    local -A tables
    echo 1 >/proc/sys/net/ipv4/ip_forward
    # The way back may differ from the way there.
    echo 0 | tee /proc/sys/net/ipv4/conf/*/rp_filter >/dev/null
    while read -r kind device seconds rate; do
        [[ $kind == link ]] || continue
        ip tuntap add "$device" mode tun ||
            refuse "--links needs tun devices; in a container, pass it /dev/net/tun"
        ip link set "$device" txqueuelen 32767 up
        [[ -z $rate ]] || limit_rate "$rate" "$device"
        tables[$device]=$((++table))
        ip route add default dev "$device" table "$table"
        delays+=("$device=$seconds")
    done <<<"$1"
    while read -r kind sender receiver from to; do
        [[ $kind != hop ]] || echo "rule add from $(address_of "$sender")" \
            "to $(address_of "$receiver") iif $from lookup ${tables[$to]}"
    done <<<"$1" | ip -batch -
    urgently "$MPIGOSSIP_PYTHON" "$checkout/launch/netns/delay.py" /run/cluster/lateness \
        "${delays[@]}" </dev/null &
}

tell_lateness() {
    local lateness
    read -r lateness </run/cluster/lateness || return 0
    tell "on average, a packet took $lateness ms longer over a link than its latency"
}
