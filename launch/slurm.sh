#!/usr/bin/env bash
#SBATCH --job-name=mpigossip
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#
# A Slurm job. Near its time limit a run checkpoints, goes back into the queue, and later resumes.
#
#     sbatch --ntasks=30 [SBATCH OPTIONS] launch/slurm.sh [COMMAND] [OPTIONS]
#     launch/slurm.sh --dry-run [COMMAND] [OPTIONS]
#
# The job's size is left to sbatch: an --ntasks here would override --ntasks-per-node there.
# MPIGOSSIP_SLURM_LAUNCHER is mpiexec (the default) or srun. docs/clusters.md has the rest.
set -euo pipefail

ending=''
trap ending=warned USR1

# One task of a job array has the array's own id, which to scontrol means all of its tasks.
this_job=${SLURM_JOB_ID:-}
[[ -z ${SLURM_ARRAY_TASK_ID:-} ]] || this_job=${SLURM_ARRAY_JOB_ID:?}_$SLURM_ARRAY_TASK_ID

# Slurm runs a copy of this file, but remembers where it came from.
find_checkout() {
    local submitted='' place
    [[ -z $this_job ]] ||
        submitted=$(scontrol show job "$this_job" 2>/dev/null | sed -n 's/^ *Command=//p') || true
    for place in "${MPIGOSSIP_CHECKOUT:-}" "$(dirname -- "$0")/.." \
        "${submitted%%/slurm.sh*}/.." "${SLURM_SUBMIT_DIR:-}"; do
        [[ -f $place/launch/lib/mpiexec.sh ]] && CDPATH='' cd -- "$place" && pwd && return
    done
    echo "slurm.sh: error: cannot find mpigossip's checkout; name it with MPIGOSSIP_CHECKOUT" >&2
    exit 2
}
checkout=$(find_checkout)
script_name=slurm.sh
# shellcheck source=launch/lib/mpiexec.sh
source "$checkout/launch/lib/mpiexec.sh"
# shellcheck source=launch/lib/supervise.sh
source "$checkout/launch/lib/supervise.sh"

take_dry_run "$@"
set -- ${words[@]+"${words[@]}"}
if [[ -z $this_job ]]; then
    [[ -n $dry_run ]] || refuse "this is a job script; submit it: sbatch $0 [COMMAND] [OPTIONS]"
    # These stand for what sbatch would set.
    SLURM_JOB_ID=JOBID SLURM_NTASKS=${MPIGOSSIP_RANKS:-30} SLURM_CPUS_PER_TASK=$cores_per_rank
    require_count MPIGOSSIP_RANKS "$SLURM_NTASKS"
fi

restarts=${SLURM_RESTART_COUNT:-0} most_restarts=${MPIGOSSIP_MAX_RESTARTS:-20}
[[ $most_restarts == 0 ]] || require_count MPIGOSSIP_MAX_RESTARTS "$most_restarts"

# Sets $ranks, and $crowded if they are more than the job's tasks.
count_ranks() {
    local tasks
    # SLURM_TASKS_PER_NODE is like 8(x3),6. SLURM_NTASKS is set only for some of sbatch's options.
    tasks=$(awk -v RS=, -F '[(x)]+' '{ sum += $1 * (NF > 1 ? $2 : 1) } END { print sum }' \
        <<<"${SLURM_TASKS_PER_NODE:-1}")
    ranks=${SLURM_NTASKS:-$tasks} crowded=''
    [[ -z ${!SLURM_NTASKS*} && ${SLURM_JOB_NUM_NODES:-1} == 1 ]] || return 0
    ranks=30
    ((ranks > tasks)) || return 0
    crowded=yes
    tell "sbatch was given no --ntasks, so $ranks ranks share the cores of $tasks task(s);" \
        "for a core each, submit with --ntasks=$ranks"
}

# During a pre-emption's grace time the job still counts as running.
is_being_preempted() {
    local state
    state=$(scontrol show job "$this_job" 2>/dev/null) || return 1
    [[ $state == *JobState=RUNNING* && $state == *" PreemptTime="[!N]* ]]
}

# Sets $cores_per_rank, and $placement for place_ranks.
count_cores() {
    placement=''
    if [[ -n $crowded ]]; then
        ((cores_per_rank == 1)) || refuse "MPIGOSSIP_CORES_PER_RANK needs sbatch's --ntasks; give it"
        placement=oversubscribe
        return
    fi
    local granted=${SLURM_CPUS_PER_TASK:-1}
    ((cores_per_rank <= granted)) ||
        refuse "each task has $granted CPU(s); give sbatch --cpus-per-task=$cores_per_rank"
    cores_per_rank=${MPIGOSSIP_CORES_PER_RANK:-$granted}
    # If Slurm counts as many CPUs here as the kernel does, its CPUs are hardware threads.
    ((${SLURM_CPUS_ON_NODE:-0} < $(allowed_cpus))) || placement=hwthread
}

count_ranks
count_cores
choose_program "$@"
command='' checkpoint=''
if [[ ${program[1]} == mpigossip ]]; then
    find_python ""
    answer=$("$python" -m mpigossip.cli.dry_run checkpoint "checkpoint-$SLURM_JOB_ID" "$@") || exit
    { read -r command && IFS= read -r checkpoint; } <<<"$answer" || true
fi
if [[ -n $checkpoint ]]; then
    program+=("--checkpoint=$checkpoint")
    if ((restarts > 0)) && [[ -f $checkpoint/checkpoint.npz ]]; then
        program+=("--resume=$checkpoint")
    fi
elif [[ $command == run ]]; then
    tell "this run cannot keep a checkpoint, so at the time limit it stops and is not requeued"
fi

# After `sbatch --export=LIST`, srun would otherwise hold back what is set here or by modules.
export SLURM_EXPORT_ENV=ALL
case ${MPIGOSSIP_SLURM_LAUNCHER:-mpiexec} in
    mpiexec)
        find_mpiexec
        place_ranks "$placement"
        # mpiexec starts its own daemons with srun, and the site's default PMI would mislead MPICH.
        export SLURM_MPI_TYPE=none
        in_callers_folder_or_home
        launcher+=(-n "$ranks" "${start[@]}")
        ;;
    srun)
        find_python ""
        ! wants_ulfm || refuse "srun ends the job when a rank dies;" \
            "with MPIGOSSIP_ULFM, set MPIGOSSIP_SLURM_LAUNCHER=mpiexec"
        if [[ -z ${SLURM_MPI_TYPE:-} ]]; then
            default=$(scontrol show config 2>/dev/null | sed -n 's/^MpiDefault *= *//p') || true
            SLURM_MPI_TYPE=$(ask_library 'srun_plugin(sys.argv[1])' "$default") ||
                refuse "$python cannot import mpigossip; name another with MPIGOSSIP_PYTHON"
        fi
        read -r -a flags <<<"${MPIGOSSIP_LAUNCHER_FLAGS:-}"
        # --wait ends a job that has lost a rank. --kill-on-bad-exit would cut a clean stop short.
        launcher=(srun "--mpi=$SLURM_MPI_TYPE" "--ntasks=$ranks" --wait=30)
        # From Slurm 22.05, srun may not inherit sbatch's --cpus-per-task.
        ((cores_per_rank == 1)) || launcher+=("--cpus-per-task=$cores_per_rank")
        launcher+=(${crowded:+--overcommit} ${flags[@]+"${flags[@]}"})
        ;;
    *) refuse "MPIGOSSIP_SLURM_LAUNCHER must be mpiexec or srun, not '$MPIGOSSIP_SLURM_LAUNCHER'" ;;
esac
launcher+=("$python" "${program[@]}")
end_if_dry_run "$ranks" "${launcher[@]}"

[[ -z $ending ]] ||
    refuse "the job's time was nearly up before it began; give --time more than --signal's 120 s"
# Slurm warns this shell alone, and every launcher passes USR1 on. Only a run can stop early.
warning=0
[[ $command != run ]] || warning=USR1
trap 'ending=${ending:-warned}; pass_on "$warning"' USR1
trap 'ending=terminated; pass_on "$warning"' TERM
status=0
supervise "${launcher[@]}" || status=$?

# Only a job that was cut short goes on. After TERM to this shell, Slurm decides what comes next.
[[ $status != [02] && $ending != terminated ]] || exit "$status"
# A grace time begins with TERM to the ranks alone. If the job then exits, Slurm before 24.05 records
# a failure and does not requeue it. So requeue it here, or else stay until the grace time is over.
! is_being_preempted || ending=preempted

# Ranks that were killed before they could save go on from the last checkpoint.
if [[ -n $ending && -n $checkpoint ]]; then
    if ((restarts >= most_restarts)); then
        tell "not requeued by this script, as MPIGOSSIP_MAX_RESTARTS is $most_restarts;" \
            "continue with --resume $checkpoint"
    else
        tell "requeueing job $this_job, to resume from $checkpoint"
        scontrol requeue "$this_job" && exit "$status"
        tell "Slurm would not requeue the job; submit it again with --resume $checkpoint"
    fi
fi
if [[ $ending == preempted ]]; then
    tell "pre-empted; waiting for Slurm to requeue or cancel the job"
    while [[ $ending != terminated ]]; do sleep 1 || true; done
fi
exit "$status"
