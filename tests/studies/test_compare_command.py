import numpy as np
import pytest
from launching import assert_refused
from studying import command, command_json, pictures, read_csv


def compare(capsys, *arguments, status=0):
    found = command_json(capsys, "compare", *arguments, status=status)
    return {row["name"]: row for row in found["rows"]}


def test_every_method_takes_its_known_iterations(capsys):
    rows = compare(capsys, "--graph", "ring:30", "--tau", 1, "--repeats", 4)
    means = {name: row["iterations_mean"] for name, row in rows.items()}
    assert len(rows) == 8 and means["allreduce"] == 1
    for name, expected in {"rbk": 6000, "rnm": 6000, "momentum": 3500, "accelerated": 1250}.items():
        assert means[f"{name}/subcomm"] == pytest.approx(expected, rel=0.15)
    error = np.arange(30) - 14.5
    goal, steps = 0.01 * np.linalg.norm(error), 0
    while np.linalg.norm(error) > goal:
        error, steps = (np.roll(error, 1) + error + np.roll(error, -1)) / 3, steps + 1
    assert means["metropolis"] == steps


def test_options_go_to_the_methods_that_take_them(capsys):
    chosen = ("--methods", "rbk,accelerated,allreduce", "--exchange", "p2p", "--trials", 1)
    rows = compare(capsys, "--graph", "ring:8", "--tau", 3, "--momentum", 0.1, *chosen)
    assert {name: (row["tau"], row["momentum"]) for name, row in rows.items()} == {
        "rbk/p2p": (3, 0),
        "momentum/p2p": (3, 0.1),
        "accelerated/p2p": (1, 0),
        "allreduce": (None, 0),
    }


def test_weights_leave_only_the_methods_that_honour_them(capsys, tmp_path):
    (tmp_path / "weights.txt").write_text("1\n2\n3\n4\n")
    arguments = ("--graph", "ring:4", "--weights", tmp_path / "weights.txt", "--repeats", 1)
    assert {row["method"] for row in compare(capsys, *arguments).values()} == {"rbk", "rnm"}
    assert_refused(command(capsys, "compare", *arguments, "--methods", "allreduce"), "--weights")


def test_a_method_that_diverges_does_not_lose_the_others(capsys, tmp_path):
    arguments = ("--methods", "rbk", "--tau", 1, "--momentum", 0.7, "--exchange", "p2p")
    done = command(capsys, "compare", *arguments, "--repeats", 2, "--out", tmp_path)
    assert done.returncode == 3 and "2 diverged" in done.stdout
    assert "momentum/p2p; lower --momentum" in done.stderr
    plain, heavy = read_csv(tmp_path / "compare.csv")
    assert float(plain["iterations_mean"]) == pytest.approx(6000, rel=0.06)
    assert (heavy["iterations_mean"], heavy["stopped_short"]) == ("", "2")
    assert pictures(tmp_path) == {"error_seconds.png", "error_bytes.png"}


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        (("--methods", "metropolis,allreduce", "--tau", 3), "--tau 3 applies to none"),
        (("--methods", "rnm", "--momentum", 0.3), "--momentum 0.3 applies to none"),
        (("--methods", "metropolis", "--exchange", "subcomm"), "--exchange subcomm applies"),
        (("--methods", "rbk,nonesuch"), "'nonesuch'"),
        (("--tau", 99), "out of range"),
    ],
)
def test_refusals(capsys, arguments, phrase):
    assert_refused(command(capsys, "compare", *arguments), phrase)
