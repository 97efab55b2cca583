#!/usr/bin/env bash
# Runs mpigossip on the hosts of a hostfile, with MPICH, Open MPI or Intel MPI.
#
#     launch/ssh.sh HOSTFILE [--dry-run] [COMMAND] [OPTIONS]
#
# Rank 0 runs on the first host. MPIGOSSIP_RANKS uses only so many of the slots.
# MPIGOSSIP_CORES_PER_RANK binds each rank to so many cores.
# MPIGOSSIP_ULFM=1 lets an Open MPI job run on when a rank dies.
set -euo pipefail
checkout=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck source=launch/lib/mpiexec.sh
source "$checkout/launch/lib/mpiexec.sh"
# shellcheck source=launch/lib/supervise.sh
source "$checkout/launch/lib/supervise.sh"

take_dry_run "$@"
set -- ${words[@]+"${words[@]}"}
[[ $# -gt 0 && $1 != -* ]] ||
    refuse "name a hostfile first: $0 HOSTFILE [COMMAND] [OPTIONS]; see $checkout/hostfiles"
hostfile=$1
shift
[[ -r $hostfile && ! -d $hostfile ]] ||
    refuse "cannot read the hostfile $hostfile; there are examples in $checkout/hostfiles"
listing=$(LC_ALL=C awk -f "$checkout/launch/lib/hostfile.awk" <"$hostfile") ||
    refuse "the hostfile $hostfile: $listing"
slots=${listing%% *} hosts=${listing#* }

ranks=${MPIGOSSIP_RANKS:-$slots}
require_count MPIGOSSIP_RANKS "$ranks"
((ranks <= slots)) ||
    refuse "MPIGOSSIP_RANKS is $ranks, but $hostfile has $slots slots; lower it, or add slots"
# Open MPI decides whether to bind by a host's slots, so name only those that get a rank.
hosts=$(awk -v RS=, -F : -v left="$ranks" 'left > 0 {
    printf "%s%s:%d", (NR > 1 ? "," : ""), $1, ($2 + 0 < left ? $2 : left); left -= $2
}' <<<"$hosts")
choose_program "$@"
find_mpiexec
place_ranks ""
forward_variables
case $family in
    openmpi) launcher+=(--host "$hosts") ;;
    hydra) launcher+=(-hosts "$hosts") ;;
    intel)
        # Intel's -hosts takes names alone. It reads counts only from a file.
        machinefile=$(mktemp) ||
            refuse "cannot make a temporary file; name a writable folder with TMPDIR"
        trap 'rm -f "$machinefile"' EXIT
        tr , '\n' <<<"$hosts" >"$machinefile"
        launcher+=(-machinefile "$machinefile")
        ;;
esac
in_callers_folder_or_home
launcher+=(-n "$ranks" "${start[@]}" "$python" "${program[@]}")
end_if_dry_run "$ranks" "${launcher[@]}"
for signal in INT TERM HUP USR1; do
    # shellcheck disable=SC2064
    trap "pass_on $signal" "$signal"
done
trap 'pass_on USR1' USR2 # MPICH's mpiexec dies of USR2
supervise "${launcher[@]}"
