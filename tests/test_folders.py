"""An --out folder that was interrupted or damaged, and a job that cannot print or allocate."""

import json
import os
import signal
import sys

import pytest
from launching import assert_refused, execute, python_command, started, wait_for_file

from mpigossip import InputError, load, run
from mpigossip.problem.files import claim_folder, json_writer, write_files

STUCK_IN_WRITING = (
    "import sys, time, pathlib, mpigossip.problem.readers.values_csv as values\n"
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
    claim_folder(tmp_path / "out", ["b"], "out")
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
