"""Ranks that part ways end the job, and ranks that are merely slow do not."""

import contextlib
import time

import numpy as np
import pytest
from launching import finish, on_ranks, python_command, started

from mpigossip import Gossip, InputError, InputWarning

pytestmark = pytest.mark.mpi

PREAMBLE = """
import numpy as np
from mpi4py import MPI
from mpigossip import Gossip
rank, x = MPI.COMM_WORLD.rank, np.ones(4)
"""
UNEVEN = """
with Gossip(method="allreduce") as gossip:
    bound = gossip.bind(x)
    for _ in range(5 if rank == 1 else 7):
        bound.step()
"""
LEFT = "rank 1 left its Gossip after 5 steps"
FUNNELED = {"MPI4PY_RC_THREAD_LEVEL": "funneled"}
# Each has a program, its environment, and what its message must say.
COMMON_FAULTS = {
    "uneven steps": (UNEVEN, {}, [LEFT]),
    "all raise, with a step in flight": (
        """
with Gossip() as gossip:
    bound = gossip.bind(x)
    for step in range(10):
        bound.start()
        if step == 5 - rank:
            raise ValueError("the loss is NaN")
        bound.wait()
""",
        {},
        ["Traceback", "the loss is NaN", LEFT],
    ),
}
RARE_FAULTS = {
    "uneven steps, with no thread": (UNEVEN, FUNNELED, [LEFT]),
    "uneven checked steps": (UNEVEN.replace("bound.step()", "gossip.step(x)"), {}, [LEFT]),
    "a last step of all": (UNEVEN + "    gossip.step(x)", {}, ["rank 1 called step after 5 steps"]),
    "inside another Gossip": (UNEVEN.replace("gossip:", "gossip, Gossip():"), {}, [LEFT]),
    "inside a smaller Gossip, with no thread": (
        UNEVEN.replace("gossip:", "gossip, Gossip(comm=MPI.COMM_WORLD.Split(rank // 2)):"),
        FUNNELED,
        [LEFT],
    ),
    "checked steps of two Gossips": (
        """
with Gossip() as first, Gossip() as second:
    for _ in range(7 - 2 * rank):
        first.step(x)
        second.step(x)
""",
        {},
        [LEFT],
    ),
    "never closed": (
        UNEVEN.replace("with Gossip(", "if gossip := Gossip(").replace(" as gossip", ""),
        {},
        [LEFT],
    ),
    "one raises": (
        UNEVEN + "    bound.start()\n    1 / 0",
        {},
        ["ZeroDivisionError", "rank 1 stopped after 6 steps"],
    ),
    "a wait of the user's own": (
        UNEVEN.replace("Gossip(", "Gossip(timeout=0.5, ") + "    MPI.COMM_WORLD.Barrier()",
        {},
        ["timeout: rank 0", "after 6 steps"],
    ),
    "samplers that part late": (
        """
import time
def sampler(edges, rng, iteration):
    return [0] if iteration < 20 or rank else []
with Gossip(sampler=sampler, schedule="seeded") as gossip:
    bound = gossip.bind(x)
    bound.step(16)
    time.sleep(0.3 * rank)
    bound.step(16)
""",
        {},
        ["different edges on different ranks"],
    ),
}


@pytest.mark.parametrize(
    "faults", [COMMON_FAULTS, pytest.param(RARE_FAULTS, marks=pytest.mark.slow)]
)
def test_ranks_that_part_ways_end_the_job(faults):
    with contextlib.ExitStack() as stack:
        jobs = {
            name: stack.enter_context(
                started(python_command(2 + ("Split" in code), "-c", PREAMBLE + code), env)
            )
            for name, (code, env, _) in faults.items()
        }
        for name, job in jobs.items():
            done = finish(job, timeout=90)
            assert done.returncode != 0, name
            assert all(phrase in done.stderr for phrase in faults[name][2]), (name, done.stderr)


def slow_ranks():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    row = np.full(2, float(comm.rank))
    with Gossip("path:3", sampler=lambda *_: [0], schedule="seeded") as gossip:
        bound = gossip.bind(row)
        if comm.rank == 2:  # it is nobody's partner, and sleeps until the others are through
            comm.recv(source=0)
        for _ in range(70):
            bound.step()
        if comm.rank == 0:
            comm.send(None, 2)
    assert (row == [0.5, 0.5, 2][comm.rank]).all()
    with Gossip(tau=3, timeout=20) as gossip:
        bound = gossip.bind(row)
        bound.start()
        if comm.rank:
            bound.wait()
        else:
            time.sleep(1.3)  # so that the others ask where it is
    assert (row == 1).all()
    differing = {"sampler": lambda *_: [comm.rank], "schedule": "seeded"}
    with pytest.raises(InputError, match="different edges"), Gossip(**differing) as gossip:
        gossip.step(row)
    with pytest.warns(InputWarning, match="could not finish"), Gossip() as gossip:
        gossip.bind(doomed := np.ones(2)).start()
        del doomed
    Gossip()  # which is never closed


def test_slow_ranks_and_unfinished_steps_are_waited_for():
    on_ranks(3, slow_ranks)


def funneled():
    import threading

    from mpi4py import MPI

    row = np.full(2, float(MPI.COMM_WORLD.rank))
    with Gossip() as gossip, pytest.warns(InputWarning, match="cannot overlap"):
        bound = gossip.bind(row)
        bound.start()
        assert threading.active_count() == 1
        bound.wait()
        time.sleep(1.2 * MPI.COMM_WORLD.rank)
    assert (row == 0.5).all()


@pytest.mark.slow
def test_no_other_thread_calls_mpi_at_the_level_funneled():
    on_ranks(2, funneled, env=FUNNELED)
