#!/usr/bin/env bash
# Submits a PBS job that runs mpigossip with one rank for each line of its node file.
#
#     launch/pbs.sh [QSUB OPTIONS] -- [--dry-run] [COMMAND] [OPTIONS]
#
# PBS Pro, OpenPBS and Torque share no way to give a job script arguments, so this writes one.
# In a job script of your own, call: launch/ssh.sh "$PBS_NODEFILE" [COMMAND] [OPTIONS]
set -euo pipefail
checkout=$(CDPATH='' cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd)
# shellcheck source=launch/lib/mpiexec.sh
source "$checkout/launch/lib/mpiexec.sh"

take_dry_run "$@"
set -- ${words[@]+"${words[@]}"}
qsub=(qsub)
while [[ $# -gt 0 && $1 != -- ]]; do
    qsub+=("$1")
    shift
done
(($#)) || refuse "put -- between qsub's options and mpigossip's, as in:" \
    "$0 -l select=2:ncpus=15:mpiprocs=15 -- --graph ring:30"
shift
choose_program "$@"
[[ -n $dry_run ]] || type -P qsub >/dev/null ||
    refuse "there is no qsub on the PATH; run this on a PBS login node"
# Install now: a login node can reach the package index, and a compute node may not.
find_python ""

job_script() {
    printf '%s\n' '#!/bin/bash' '#PBS -S /bin/bash' '#PBS -N mpigossip' '#PBS -V'
    printf 'cd %q || exit 2\n' "$PWD"
    printf 'export MPIGOSSIP_PYTHON=%q\n' "$python"
    # shellcheck disable=SC2016
    printf 'exec %q "$PBS_NODEFILE" %s\n' "$checkout/launch/ssh.sh" "$(quoted "$@")"
}

if [[ -n $dry_run ]]; then
    submission=$(end_if_dry_run "${MPIGOSSIP_RANKS:-30}" "${qsub[@]}") || exit
    printf "%s <<'END'\n%s\nEND\n" "$submission" "$(job_script "$@")"
    exit 0
fi
job_script "$@" | "${qsub[@]}"
