#!/usr/bin/env bash
# Runs mpigossip on this machine, and installs it first if need be.
#
#     launch/local.sh [--dry-run] [COMMAND] [OPTIONS]
#
# MPIGOSSIP_RANKS sets the number of ranks (30), and MPIGOSSIP_CORES_PER_RANK the cores of each.
# docs/clusters.md lists the other variables.
set -euo pipefail
checkout=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck source=launch/lib/mpiexec.sh
source "$checkout/launch/lib/mpiexec.sh"

take_dry_run "$@"
set -- ${words[@]+"${words[@]}"}
ranks=${MPIGOSSIP_RANKS:-30}
require_count MPIGOSSIP_RANKS "$ranks"
choose_program "$@"
find_mpiexec
allow_ranks_on_this_machine "$ranks"
launcher+=(-n "$ranks" "$python" "${program[@]}")
end_if_dry_run "$ranks" "${launcher[@]}"
exec "${launcher[@]}"
