"""The memory limits that schedulers and containers set, and the refusals that they cause."""

import pytest
from launching import assert_refused, execute, python_command

from mpigossip.support.memory import cgroup_limits

JOB = "slurm/uid_7/job_9"


@pytest.mark.parametrize(
    ("groups", "files", "limits"),
    [
        (f"0::/{JOB}/step_0", {f"{JOB}/memory.max": 5, f"{JOB}/step_0/memory.max": "max"}, [5]),
        (
            f"5:cpu,cpuacct:/other\n4:memory:/{JOB}/step_0\n0::/",
            {f"memory/{JOB}/memory.limit_in_bytes": 5, "memory/other/memory.limit_in_bytes": 1},
            [5],
        ),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 7}, [7]),
        ("4:cpu,memory:/a:b", {"cpu,memory/a:b/memory.limit_in_bytes": 7}, [7]),
        ("0::/", {}, []),
    ],
    ids=["version 2", "version 1", "container", "shared mount", "no limit"],
)
def test_a_limit_is_found_at_any_level(tmp_path, groups, files, limits):
    texts = {f"sys/fs/cgroup/{name}": limit for name, limit in files.items()}
    for name, text in {"proc/self/cgroup": groups, **texts}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cgroup_limits(tmp_path) == limits


def test_a_system_without_control_groups_has_no_limit(tmp_path):
    assert cgroup_limits(tmp_path) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "--graph ring:30 --values random --dim 2000000 --method ceca",
        "--graph ring:30 --values random --dim 2000000 --method choco",
        "--graph complete:8000 --method rnm",
    ],
)
def test_a_method_that_cannot_fit_is_refused_before_it_starts(options):
    program = (
        "import resource, sys; from mpigossip.cli import main; "
        "resource.setrlimit(resource.RLIMIT_AS, (3_072_000_000,) * 2); sys.exit(main())"
    )
    done = execute(python_command(None, "-c", program, *options.split()))
    assert_refused(done, "would need about", "this process can have 3.07 GB")
