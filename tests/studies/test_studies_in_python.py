"""The studies as calls, and `load` on what this release and the first one stored."""

import json

import numpy as np
import pytest
from launching import TESTS
from studying import assert_usable, command_json, read_csv

import mpigossip
from mpigossip import InputError, load

CALLS = {
    "sweep": {"tau": [1, 3], "trials": 2},
    "compare": {"methods": ["metropolis", "choco[compress=sign]"], "repeats": 1},
    "predict": {"tau": [2], "latency": 1e-3, "bandwidth": 1e6},
}


@pytest.mark.parametrize("name", CALLS)
def test_a_study_is_what_its_folder_holds(name, tmp_path):
    study = getattr(mpigossip, name)("ring:12", out=tmp_path, **CALLS[name])
    opened, rows = load(tmp_path), read_csv(tmp_path / f"{study.kind}.csv")
    assert (
        study.to_dict()
        == opened.to_dict()
        == json.loads((tmp_path / f"{study.kind}.json").read_text())
    )
    assert list(study.to_frame()) == list(rows[0]) and len(study.to_frame()) == len(rows)
    np.testing.assert_equal(opened.curves, study.curves)
    assert_usable(opened)


def test_the_command_is_the_call(capsys):
    found = command_json(
        capsys, "predict", "--graph", "ring:12", "--tau", 2, "--latency", 1e-3, "--bandwidth", 1e6
    )
    assert found == mpigossip.predict("ring:12", **CALLS["predict"]).to_dict()
    with pytest.raises(TypeError, match="checkpoint"):
        mpigossip.sweep(checkpoint="x")
    with pytest.raises(InputError, match="tau=99"):
        mpigossip.sweep(tau=[1, 99])


@pytest.mark.parametrize(("format", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_a_run_opens_whole_and_its_names_stay_text(format, start, tmp_path):
    (graph := tmp_path / "<b>.txt").write_text("=a b\nb c\n")
    result = mpigossip.run(
        graph, method="rnm", out=tmp_path, plot=True, plot_format=format, timeline=True
    )
    opened = load(tmp_path)
    for name in (
        "nodes",
        "edges",
        "initial",
        "values",
        "duals",
        "trace",
        "per_rank",
        "cost",
        "average",
    ):
        np.testing.assert_equal(getattr(opened, name), getattr(result, name))
    assert "<b>" not in opened._repr_html_() and (
        tmp_path / f"timeline.{format}"
    ).read_bytes().startswith(start)
    assert_usable(opened)


@pytest.mark.parametrize("name", ["run", "sweep", "compare", "predict"])
def test_the_first_releases_folders_open(name):
    opened = load(TESTS / "stored" / "format-1" / name)
    assert opened.to_dict()["graph"]["name"] == "ring:6"
    assert "ring:6" in str(opened)
    assert_usable(opened)


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (None, "holds none"),
        ("{", "damaged"),
        ("[]", "damaged"),
        ('{"format": 9}', "upgrade"),
        ('{"format": 1}', "state.npz"),
    ],
)
def test_what_is_no_result_is_refused(text, phrase, tmp_path):
    if text:
        (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=phrase):
        load(tmp_path)
