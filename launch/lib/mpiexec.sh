# shellcheck shell=bash
# Finds the mpiexec that goes with $python, and builds its command line.

# shellcheck source=launch/lib/python.sh
source "${checkout:?}/launch/lib/python.sh"

cores_per_rank=${MPIGOSSIP_CORES_PER_RANK:-1}
require_count MPIGOSSIP_CORES_PER_RANK "$cores_per_rank"

# Sets $python, $family (openmpi, intel or hydra) and the array $launcher.
find_mpiexec() {
    find_python ""
    local mpiexec flags
    mpiexec=$(PATH=${python%/*}:$PATH type -P -- "${MPIGOSSIP_MPIEXEC:-mpiexec}") ||
        refuse "there is no ${MPIGOSSIP_MPIEXEC:-mpiexec} beside $python or on the PATH;" \
            "load your site's MPI module, or name the launcher with MPIGOSSIP_MPIEXEC" \
            ${SLURM_JOB_ID:+"(or, for slurm.sh, set MPIGOSSIP_SLURM_LAUNCHER=srun)"}
    # Given a full path, Open MPI looks in the same place on the other hosts.
    launcher=("$(absolute "$mpiexec")")
    case $("$mpiexec" --version 2>&1 </dev/null) in
        *"Open MPI"* | *OpenRTE*) family=openmpi ;;
        *"Intel(R) MPI"*) family=intel ;;
        *) family=hydra ;;
    esac
    if [[ $family == openmpi && $EUID == 0 ]]; then
        launcher+=(--allow-run-as-root)
    fi
    read -r -a flags <<<"${MPIGOSSIP_LAUNCHER_FLAGS:-}"
    launcher+=(${flags[@]+"${flags[@]}"})
    if wants_ulfm; then
        turn_on_ulfm
    fi
}

wants_ulfm() {
    [[ ${MPIGOSSIP_ULFM:-0} == [01] ]] ||
        refuse "MPIGOSSIP_ULFM must be 1 or 0, not '$MPIGOSSIP_ULFM'"
    [[ ${MPIGOSSIP_ULFM:-0} == 1 ]]
}

# ULFM is Open MPI's fault tolerance: the other ranks run on when one dies.
turn_on_ulfm() {
    if [[ $family != openmpi ]] || ! ask_library 'fault_tolerance().supported' | grep -qx True; then
        refuse "MPIGOSSIP_ULFM needs Open MPI 5 or later, built with ULFM, and ${launcher[0]}" \
            "ends the job when a rank dies; set MPIGOSSIP_MPI=openmpi, or name a Python that" \
            "has such a library with MPIGOSSIP_PYTHON"
    fi
    # Open MPI handles a death only on its ob1 transport, and a site's module may choose another.
    export OMPI_MCA_pml=ob1
    # Otherwise MPI_Finalize now and then waits forever for a rank that has died.
    export OMPI_MCA_async_mpi_finalize=1
    launcher+=(--with-ft ulfm)
}

# ask_library CALL [WORDS]: prints what a function of mpigossip/exchange/library.py returns.
ask_library() {
    "$python" -c "import mpi4py, sys; mpi4py.rc(initialize=False)
from mpigossip.exchange import library; print(library.$1)" "${@:2}" </dev/null
}

# take_dry_run WORDS: sets $dry_run, and the array $words to the other words. What follows
# --script is the user's program's own.
take_dry_run() {
    dry_run='' words=()
    while (($#)) && [[ ${1%%=*} != --script ]]; do
        if [[ $1 == --dry-run ]]; then dry_run=yes; else words+=("$1"); fi
        shift
    done
    words+=("$@")
}

# quoted WORDS: prints them as one line for a shell, with plain words as they are.
quoted() {
    local word line='' quote="'\\''"
    for word; do
        [[ $word =~ ^[A-Za-z0-9_@%+=:,./-]+$ ]] || word="'${word//\'/"$quote"}'"
        line+=" $word"
    done
    printf '%s\n' "${line# }"
}

# end_if_dry_run RANKS COMMAND: has mpigossip check the options in $program, and prints the command.
end_if_dry_run() {
    [[ -n $dry_run ]] || return 0
    if [[ ${program[1]} == mpigossip ]]; then
        "$python" -m mpigossip.cli.dry_run check "$1" "${program[@]:2}" </dev/null || exit
    fi
    quoted "${@:2}"
    exit 0
}

# choose_program WORDS: sets the array $program, which is what follows `python` on each rank.
choose_program() {
    local word
    for word; do
        # The launchers take a lone colon as the start of another program's command line.
        [[ $word != : ]] || refuse "a launcher cannot pass on a lone ':'; write it as --option=:"
    done
    [[ ${1:-} != --script=* ]] || set -- --script "${1#*=}" "${@:2}"
    # shellcheck disable=SC2034
    if [[ ${1:-} == --script ]]; then
        [[ -f ${2:-} ]] || refuse "--script needs a Python file, not '${2:-}'"
        # Under -m mpi4py, an exception on one rank ends the job instead of leaving it to hang.
        program=(-m mpi4py "$(absolute "$2")" "${@:3}")
    else
        program=(-m mpigossip "$@")
    fi
}

# nproc would otherwise answer with OpenMP's settings.
allowed_cpus() {
    env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc 2>/dev/null
}

# Open MPI counts cores, not hardware threads, and starts no more ranks than that unless told to.
# allow_ranks_on_this_machine RANKS
allow_ranks_on_this_machine() {
    local cores allowed
    cores=$(sysctl -n hw.physicalcpu 2>/dev/null) ||
        cores=$(lscpu -p=socket,core 2>/dev/null | sort -u | grep -vc '^#') || cores=1
    allowed=$(allowed_cpus) || allowed=$cores
    ((allowed > cores)) || cores=$allowed
    if ((cores_per_rank > 1)); then
        (($1 * cores_per_rank <= cores)) ||
            refuse "$1 ranks with $cores_per_rank cores each do not fit the $cores cores here;" \
                "lower MPIGOSSIP_RANKS or MPIGOSSIP_CORES_PER_RANK"
        place_ranks ""
    elif [[ $family == openmpi ]] && (($1 > cores)); then
        launcher+=(--oversubscribe)
    fi
}

# Fills each host's slots in turn, and binds each rank to $cores_per_rank cores or hardware threads.
# Open MPI's default mapping refuses a host with more slots than cores, as where slots count hardware
# threads. Mapping by slot accepts it, and still binds ranks where each can have a core. Any
# `oversubscribe` turns that binding off, so it is only for more ranks than slots.
# place_ranks [oversubscribe | hwthread]
place_ranks() {
    local own=${MPIGOSSIP_LAUNCHER_FLAGS:-}
    if ((cores_per_rank > 1)) && [[ $own != *-map-by* && $own != *-bind-to* ]]; then
        case $family in
            openmpi) launcher+=(--map-by "slot:PE=$cores_per_rank" ${1:+--use-hwthread-cpus}) ;;
            hydra) launcher+=(-bind-to "${1:-core}:$cores_per_rank") ;;
            intel) export I_MPI_PIN_DOMAIN=$cores_per_rank ;;
        esac
    elif ((${MPIGOSSIP_CORES_PER_RANK:-1} > 1)); then
        refuse "MPIGOSSIP_CORES_PER_RANK and MPIGOSSIP_LAUNCHER_FLAGS both place the ranks; drop one"
    elif [[ $family == openmpi && $own != *-map-by* ]]; then
        [[ ${1:-} == oversubscribe ]] || set --
        launcher+=(--map-by "slot${1:+:$1}")
    fi
}

# Hydra gives the ranks the caller's whole environment. Over ssh, Open MPI passes on only its own
# variables, so name those that choose the MPI library, its network, and what Python imports.
forward_variables() {
    [[ $family == openmpi ]] || return 0
    local name
    for name in $(compgen -e); do
        case $name in
            MPI4PY_* | MPIGOSSIP_* | PYTHON* | LD_LIBRARY_PATH | LD_PRELOAD | UCX_* | FI_* | \
                *_NUM_THREADS) launcher+=(-x "$name") ;;
        esac
    done
}

# Sets the array $start, which goes before the program. mpiexec would give up on a host that lacks
# the caller's folder, although only rank 0 needs it.
in_callers_folder_or_home() {
    # shellcheck disable=SC2016,SC2034
    start=(-wdir / /bin/sh -c 'cd "$0" 2>/dev/null || cd; exec "$@"' "$PWD")
}
