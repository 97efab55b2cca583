"""An --out folder that was interrupted or damaged, and a job that cannot print or allocate."""

import codecs
import json
import os
import shutil
import signal
import sys
from decimal import Decimal

import numpy as np
import pytest
from launching import TESTS, assert_refused, cli, execute, python_command, started, wait_for_file

from mpigossip import InputError, InputWarning, load, run
from mpigossip.exchange.tracing import RankTimeline
from mpigossip.problem.files import claim_folder, json_writer, write_files
from mpigossip.results.cost import timeline_table
from mpigossip.results.folder import write_timeline

STUCK_IN_WRITING = (
    "import sys, time, pathlib, mpigossip.problem.files as values\n"
    "from mpigossip.cli import main\n"
    "values.write_values = lambda *_: (pathlib.Path('stuck').touch(), time.sleep(100))\n"
    "main(['--out', 'out'])"
)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_writing_leaves_a_folder_for_the_next_job(number, tmp_path):
    out = tmp_path / "out"
    with started(python_command(None, "-c", STUCK_IN_WRITING), cwd=tmp_path) as job:
        wait_for_file(job, tmp_path / "stuck")
        with pytest.raises(InputError, match="already holds"):  # while its writer lives
            run(out=out)
        job.send_signal(number)
        assert job.wait(30) != 0
    (out / "mine.txt").write_text("not the job's")
    result = run("ring:5", out=out)
    assert load(out).values.tolist() == result.values.tolist()
    written = "mine.txt ranks.csv result.json state.npz trace.csv traffic.csv values.csv"
    assert sorted(os.listdir(out)) == written.split()


def interrupt(path):
    raise KeyboardInterrupt


def test_a_result_that_lacks_only_its_extras_is_kept(tmp_path):
    # No public call can be interrupted exactly between its files and its extras.
    with pytest.raises(KeyboardInterrupt):
        write_files(tmp_path, {"a.json": json_writer(1)}, {"a.png": interrupt})
    with pytest.raises(InputError, match=r"already holds a\.json"):
        claim_folder(tmp_path, ["a.json"], "out")
    claim_folder(tmp_path, ["b.json"], "out")
    assert os.listdir(tmp_path) == ["a.json"]


def test_only_the_folders_own_files_are_removed(tmp_path):
    (tmp_path / "outside").touch()
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "unfinished.json").write_text(json.dumps({"files": ["../outside", "b"]}))
    run("ring:5", out=tmp_path / "out")
    assert (tmp_path / "outside").exists()


def in_shell(redirection, *arguments, **options):
    script = f'exec "$0" -m mpigossip "$@" {redirection}'
    return execute(["sh", "-c", script, sys.executable, *map(str, arguments)], **options)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs /dev/full")
def test_a_full_stdout_gets_one_message_and_the_files_are_saved(tmp_path):
    done = in_shell("> /dev/full", "--json", "--dim", 2000, "--values", "random", "--out", tmp_path)
    assert_refused(done, "cannot write to stdout: No space left")
    assert load(tmp_path).converged
    done = in_shell("> /dev/full", "--version")
    assert_refused(done, "cannot write to stdout")
    assert done.stderr.count("\n") == 1


HUNGRY = """
import numpy as np, mpigossip
from mpi4py import MPI

class Hungry(mpigossip.Method):
    def step(self, state, network):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            np.empty(2**60, np.uint8)
"""


@pytest.mark.parametrize(
    "ranks", [None, pytest.param(2, marks=[pytest.mark.mpi, pytest.mark.slow])]
)
def test_a_rank_that_runs_out_of_memory_says_so(ranks, tmp_path):
    (tmp_path / "hungry.py").write_text(HUNGRY)
    done = cli("--graph", "ring:4", "--method", "hungry.py:Hungry", ranks=ranks, cwd=tmp_path)
    assert_refused(done, f"rank {(ranks or 1) - 1} ran out of memory", "1.00 EiB")


@pytest.mark.parametrize("name", ["trace.csv", "ranks.csv", "traffic.csv"])
def test_a_table_that_was_cut_anywhere_is_named(name, tmp_path):
    shutil.copytree(TESTS / "stored" / "format-1" / "run", tmp_path, dirs_exist_ok=True)
    whole = (tmp_path / name).read_bytes()
    line_ends = [place + 1 for place, byte in enumerate(whole[:-1]) if byte == ord("\n")]
    for length in {*line_ends, *range(0, len(whole), 13), len(whole) - 2}:
        (tmp_path / name).write_bytes(whole[:length])
        with pytest.raises(InputError, match=f"{name} was cut short"):
            load(tmp_path)


def test_a_cut_file_that_load_does_not_need_gets_a_warning(tmp_path):
    result = run("ring:5", out=tmp_path)
    lines = (tmp_path / "values.csv").read_text().splitlines(keepends=True)
    for text in ("".join(lines[:-1]), "".join(lines)[:-3]):
        (tmp_path / "values.csv").write_text(text)
        with pytest.warns(InputWarning, match=r"values\.csv was cut short"):
            assert load(tmp_path).values.tolist() == result.values.tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("ending", [b"", b"\r\n", b"\r\n,,,\r\n"])
def test_tables_that_a_spreadsheet_saved_open_as_before(ending, tmp_path):
    run("ring:5", out=tmp_path)
    before = load(tmp_path)
    for file in tmp_path.glob("*.csv"):
        file.write_bytes(codecs.BOM_UTF8 + b"\r\n".join(file.read_bytes().splitlines()) + ending)
    for table in ("trace", "per_rank", "traffic"):
        np.testing.assert_equal(getattr(load(tmp_path), table), getattr(before, table))


def test_the_events_of_a_timeline_meet_exactly(tmp_path):
    # The rounding shows only a day into a run, so the moments are made up.
    moments = 1e5 + np.cumsum(np.random.default_rng(0).uniform(1e-7, 1e-5, 2000))
    track = RankTimeline(np.column_stack((np.zeros(1999), moments[:-1], moments[1:])), cut=False)
    write_timeline(timeline_table({0: track}), [], tmp_path / "timeline.json")
    _, *events = json.loads((tmp_path / "timeline.json").read_text(), parse_float=Decimal)[
        "traceEvents"
    ]
    assert [event["ts"] + event["dur"] for event in events[:-1]] == [e["ts"] for e in events[1:]]
