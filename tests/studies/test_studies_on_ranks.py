import sys

import pytest
from launching import assert_refused, cli, cli_json, on_ranks

import mpigossip

pytestmark = pytest.mark.mpi


def test_compare_counts_what_the_algorithm_sends():
    methods = ("--methods", "rbk,metropolis", "--repeats", 2)
    found = cli_json("compare", "--graph", "ring:8", "--tau", 2, *methods, ranks=2)
    subcomm, p2p, lean, metropolis = found["rows"]
    alone = [mpigossip.run("ring:8", tau=2, seed=seed).iterations for seed in (0, 1)]
    assert subcomm["iterations_mean"] == p2p["iterations_mean"] == sum(alone) / 2
    assert (
        lean["name"] == "rbk/p2p/seeded" and lean["gossip_bytes_mean"] == p2p["gossip_bytes_mean"]
    )
    assert lean["bookkeeping_bytes_mean"] < p2p["bookkeeping_bytes_mean"]
    assert lean["gossip_bytes_mean"] + lean["bookkeeping_bytes_mean"] == lean["bytes_mean"]
    # In each iteration, each half of the ring sends its two end values in one message.
    assert metropolis["messages_mean"] == 2 * metropolis["iterations_mean"]
    assert metropolis["bytes_mean"] == 2 * 2 * 8 * metropolis["iterations_mean"]
    assert metropolis["cost"]["monitor"]["bytes"] > 0


def every_command(folder):
    from mpi4py import MPI

    from mpigossip.cli import main

    small = ["--graph", "ring:8", "--trials", "2"]
    for arguments in (["rate"], ["compare", *small], ["sweep", *small, "--plot", "--out", folder]):
        assert main(arguments) == 0
    assert main(["paper"]) == 2
    heavy = {"scipy", "networkx", "matplotlib", "pandas", "mpigossip.theory"} & set(sys.modules)
    assert MPI.COMM_WORLD.rank == 0 or not heavy, heavy
    assert "matplotlib.pyplot" not in sys.modules


def test_only_rank_0_prints_draws_and_loads_the_heavy_libraries(tmp_path):
    done = on_ranks(2, every_command, tmp_path)
    assert done.stdout.count("1/(1 − ρ)") == 1
    assert done.stdout.count("fewest bytes") == 3
    assert {path.stem for path in tmp_path.glob("*.png")} == {"speedup", "error", "cost", "traffic"}


def test_bad_input_is_refused_once():
    assert_refused(cli("sweep", "--tau", "1,99", ranks=2), "--tau 99")
