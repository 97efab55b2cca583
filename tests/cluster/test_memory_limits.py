"""The memory limits that schedulers and containers set, read from a made-up /proc and /sys."""

import pytest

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
