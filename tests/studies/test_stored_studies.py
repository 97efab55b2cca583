"""What earlier releases wrote still opens, runs again and resumes.

tests/stored/studies-1 has folders as release baf36b5 wrote them, without their figures.
"""

import gzip
import json
import shutil

import numpy as np
import pytest
from launching import TESTS, cli_json
from studying import read_csv

import mpigossip

pytestmark = [
    pytest.mark.filterwarnings("ignore::mpigossip.InputWarning"),
    pytest.mark.usefixtures("no_plots"),
]
FINISHED = ["objects", "objective", "tables", "files", "sweep"]
STOPPED = ["stopped", "stopped-sweep"]
COUNTS = ("trials", "iterations_mean", "node_bytes_mean", "relative_error_max", "tuned", "tau")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(TESTS / "stored" / "studies-1", tmp_path / "stored")


def kind_of(name):
    return "sweep" if "sweep" in name else "compare"


def assert_same_counts(summary, expected):
    """That release had a second, identical row for a sampled method in one process."""
    rows = [row for row in expected["rows"] if not row.get("name", "").endswith("/p2p")]
    found = [row for row in summary["rows"] if not row.get("name", "").endswith("/p2p")]
    for row, before in zip(found, rows, strict=True):
        for key in before.keys() & {"name", "model_seconds_mean", *COUNTS}:
            old = before[key]
            assert row[key] == (pytest.approx(old, 1e-6) if isinstance(old, float) else old), key


def assert_journal_was_used(journal, folder):
    trials = [json.loads(line) for line in journal.splitlines()[1:]]
    reported = {trial["figures"]["seconds"] for trial in trials if trial["seed"] < 2**32}
    assert reported and reported <= {float(t["seconds"]) for t in read_csv(folder / "trials.csv")}
    assert not (folder / "journal.jsonl").exists()


@pytest.mark.parametrize("name", [*FINISHED, *STOPPED, "stopped-on-2-ranks"])
def test_a_folder_opens_whole(stored, name):
    study, file = mpigossip.load(stored / name), stored / name / kind_of(name)
    assert study.to_dict() == json.loads(file.with_suffix(".json").read_text())
    assert list(study.to_frame()) == list(read_csv(file.with_suffix(".csv"))[0])
    errors = [float(step["relative_error"]) for step in read_csv(stored / name / "curves.csv")]
    assert np.concatenate([c["relative_error"] for c in study.curves.values()]).tolist() == errors
    assert study.plot().axes[0].has_data() and "iterations" in str(study)


def test_the_papers_folder_opens(stored):
    text = gzip.decompress((stored / "paper" / "paper.json.gz").read_bytes())
    (stored / "paper" / "paper.json").write_bytes(text)
    study = mpigossip.load(stored / "paper")
    assert study.to_dict() == json.loads(text) and len(study.to_frame()) == 30 + 24 + 24
    assert study.plot().axes[0].has_data()


@pytest.mark.parametrize("name", FINISHED)
def test_a_study_file_gives_its_rows_again(stored, name):
    again = mpigossip.study(stored / name / "study.toml", allow=[stored / "mine.py"])
    assert_same_counts(again.to_dict(), mpigossip.load(stored / name).to_dict())


@pytest.mark.parametrize("name", STOPPED)
def test_a_stopped_study_resumes(stored, name):
    journal = (stored / name / "journal.jsonl").read_text()
    resumed = getattr(mpigossip, kind_of(name))(resume=stored / name).to_dict()
    assert not resumed["interrupted"]
    assert_same_counts(resumed, mpigossip.study(stored / name).to_dict())
    assert_journal_was_used(journal, stored / name)


@pytest.mark.mpi
@pytest.mark.slow
def test_a_study_that_was_stopped_on_two_ranks_resumes(stored):
    folder = stored / "stopped-on-2-ranks"
    journal = (folder / "journal.jsonl").read_text()
    rows = cli_json("compare", "--resume", folder, ranks=2)["rows"]
    assert [row["trials"] for row in rows] == [2, 2, 2, 2]
    assert_journal_was_used(journal, folder)
