#!/usr/bin/env bash
# Builds the test cluster and runs the job on it. launch/netns.sh starts this as the first process
# of new namespaces, whose network serves as the switch and has no way out.
set -euo pipefail
checkout=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/../.." && pwd)
script_name=netns.sh
# shellcheck source=launch/netns/routed.sh
source "$checkout/launch/netns/routed.sh"
(($$ == 1)) || refuse "this would change the machine's own network; use launch/netns.sh"
hosts=$1 ranks_per_host=$2 rate=$3 delay=$4 private=$5 plan=$6
shift 6

mount -t tmpfs tmpfs /run
mkdir /run/cluster
printf %s "$private" >/run/cluster/private
cp "$checkout/launch/netns/enter.sh" /run/cluster/enter # the launchers split a path at its spaces
echo "127.0.0.1 localhost" >/run/cluster/hosts
mount --bind /run/cluster/hosts /etc/hosts

silence_ipv6
[[ -n $plan ]] || ip link add switch up type bridge
for ((number = 1; number <= hosts; number++)); do
    add_host "$number" "$hosts" "$rate" "$delay" "${plan:+routed}"
    echo "$(address_of "$number") host$number" >>/run/cluster/hosts
    echo "host$number:$ranks_per_host" >>/run/cluster/hostfile
done
[[ -z $plan ]] || add_links "$plan"
wait_for_links

export HYDRA_LAUNCHER=ssh HYDRA_LAUNCHER_EXEC=/run/cluster/enter HYDRA_IFACE=eth0
export I_MPI_HYDRA_BOOTSTRAP=ssh I_MPI_HYDRA_BOOTSTRAP_EXEC=/run/cluster/enter I_MPI_PIN=off
export PRTE_MCA_plm_ssh_agent=/run/cluster/enter OMPI_MCA_plm_rsh_agent=/run/cluster/enter
# Left alone, the libraries notice that the hosts share memory, and bypass the links.
export UCX_TLS=tcp,self FI_PROVIDER=tcp OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,vader,tcp
# Each host takes all the cores for its own, and would bind its first rank to the same one.
export PRTE_MCA_hwloc_default_binding_policy=none OMPI_MCA_hwloc_base_binding_policy=none
if ((hosts * ranks_per_host > $(nproc))); then
    export OMPI_MCA_mpi_yield_when_idle=1
fi

export TMPDIR=/dev/shm # each host has its own, so a killed job leaves nothing behind
status=0
/run/cluster/enter --here host1 "$checkout/launch/ssh.sh" /run/cluster/hostfile "$@" || status=$?
((status == 2)) || tell "$(bytes_sent) bytes crossed the links"
((status == 2)) || [[ -z $plan ]] || tell_lateness
exit "$status"
