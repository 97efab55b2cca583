"""A user's parameters reach the user's method, and a rerun gives the same rows or is refused."""

import itertools
import shutil

import networkx as nx
import numpy as np
import pytest
from studying import counts

import mpigossip
from mpigossip import InputError

pytestmark = [
    pytest.mark.filterwarnings("ignore::mpigossip.InputWarning"),
    pytest.mark.usefixtures("no_plots"),
]


class Rounds(mpigossip.Method):
    """Its parameters are named like options of each kind."""

    def __init__(self, tau=1, seed=1, drop=1, iterations=1, unused=None):
        self.rounds = tau * seed * drop * iterations

    def step(self, state, network):
        for _ in range(self.rounds):
            state["x"] = network.mix(state["x"])


class Averages(mpigossip.Method):
    def __init__(self, tau=1):
        self.tau = tau

    def step(self, state, network):
        state["x"] += (network.average(state["x"]) - state["x"]) / self.tau


class Lazy(mpigossip.Method):
    share = 1.0

    def start(self, state, network):
        self.has_started = True

    def step(self, state, network):
        state["x"] += self.share * (network.mix(state["x"]) - state["x"])


class Picks(mpigossip.Method):
    """As an index, a tuple picks one entry, and a list picks rows."""

    def __init__(self, place=(0, 0), other=None):
        self.place, self.other = place, other

    def step(self, state, network):
        share = np.array([[1.0, 0.25], [0.5, 0.5]])[self.other or self.place].mean()
        state["x"] += share * (network.mix(state["x"]) - state["x"])


def rerun(folder, **options):
    """The first row, which a rerun must repeat with all the others."""
    first = mpigossip.compare(repeats=1, out=folder, **options)
    assert counts(mpigossip.study(folder, allow=[__file__])) == counts(first)
    return first.to_dict()["rows"][0]


@pytest.mark.parametrize(
    "key",
    [
        "tau",
        "seed",
        pytest.param("drop", marks=pytest.mark.slow),
        pytest.param("iterations", marks=pytest.mark.slow),
    ],
)
def test_a_parameter_that_is_named_like_an_option_reaches_the_class(key, tmp_path):
    right = mpigossip.run("ring:12", method=Rounds(4)).iterations
    ways = [
        {"methods": f"{__file__}:Rounds[{key}=4,unused=None]"},
        {"methods": [{"method": Rounds, "params": {key: 4}}]},
        {"methods": [Rounds(**{key: np.int64(4)})]},
        {"methods": [Rounds], "tune": {key: [1, 4]}, "by": "iterations"},
        {"methods": [Rounds], "vary": {key: [4]}},
    ]
    if key in ("seed", "iterations"):  # which a study can vary for all its methods
        with pytest.raises(InputError, match="could mean either"):
            mpigossip.compare("ring:12", **ways.pop())
    for number, options in enumerate(ways):
        assert rerun(tmp_path / str(number), graph="ring:12", **options)["iterations_mean"] == right


class NamesItsMethod(Rounds):
    def __init__(self, method=1):
        self.rounds = method


def test_a_parameter_in_brackets_may_be_called_method():
    study = mpigossip.compare("ring:12", methods=f"{__file__}:NamesItsMethod[method=4]", repeats=1)
    right = mpigossip.run("ring:12", method=Rounds(4)).iterations
    assert study.to_dict()["rows"][0]["iterations_mean"] == right


def test_a_method_can_have_the_parameter_and_the_option(tmp_path):
    right = mpigossip.run("ring:8", method=Averages(2), tau=5).iterations
    entry = {"method": Averages, "tau": 5, "params": {"tau": 2}}
    assert rerun(tmp_path / "a", graph="ring:8", methods=[entry])["iterations_mean"] == right
    row = rerun(tmp_path / "b", graph="ring:8", methods=[Averages(2)], vary={"tau": [5]})
    assert row["iterations_mean"] == right


def test_an_object_that_its_class_would_not_make_again_is_refused(tmp_path):
    rerun(tmp_path / "plain", graph="ring:8", methods=[Lazy()])
    changed = Lazy()
    changed.share = 0.5
    with pytest.raises(InputError, match="only Python can give"):
        rerun(tmp_path / "changed", graph="ring:8", methods=[changed])


def test_a_tuple_comes_back_as_a_tuple_or_is_refused(tmp_path):
    rerun(tmp_path / "default", graph="ring:8", methods=[Picks((0, 1))])
    mpigossip.compare("ring:8", methods=[Picks(other=(0, 1))], repeats=1, out=tmp_path / "none")
    with pytest.raises(InputError, match="only Python can give"):
        mpigossip.study(tmp_path / "none", allow=[__file__])


def test_a_rerun_has_the_same_tuning_and_the_same_network(tmp_path):
    tuned = {"objective": "logistic", "tune": {"step": [0.01, 0.3, 1]}}
    row = rerun(tmp_path / "tuned", graph="ring:8", methods="dgd[iterations=50],nids", **tuned)
    assert row["tuned"] == {"step": 0.3}  # which has the least error
    ring = np.roll(np.eye(5, dtype=bool), 1, 1)
    ring |= ring.T
    links = np.ma.array(np.where(ring, 0.05, 0.001), mask=~ring)
    alone = mpigossip.run(links=links, method="metropolis")
    row = rerun(tmp_path / "masked", links=links, methods=["metropolis"])
    assert row["model_seconds_mean"] == alone.model_seconds
    varied = {"vary": {"links": ["edges:1ms,1mbit"], "dim": iter([1, 2])}, "compute": "3ms"}
    rerun(tmp_path / "varied", graph="ring:4", values="random", methods="metropolis", **varied)


@pytest.mark.parametrize("start", ["", "data/", "../", "{root}/"])
def test_a_folder_runs_where_its_input_files_are_not(start, tmp_path, monkeypatch):
    (work := tmp_path / "mine" / "work").mkdir(parents=True)
    monkeypatch.chdir(work)
    start = start.format(root=work)
    (work / start).mkdir(exist_ok=True)
    for size in (3, 4):
        nx.write_edgelist(nx.path_graph(size), f"{start}path{size}.txt", data=False)
    shutil.copy(__file__, f"{start}mine.py")
    methods = f"{start}mine.py:Rounds[tau=2],rbk"
    first = mpigossip.compare(
        start + "path{n}.txt", vary={"n": [3, 4]}, methods=methods, repeats=1, out="study"
    )
    handed = shutil.move("study", tmp_path / "handed")
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(tmp_path / "mine")
    (code,) = handed.rglob("mine.py")
    with pytest.raises(InputError, match="would run the code"):
        mpigossip.study(handed)
    assert counts(mpigossip.study(handed, allow=code)) == counts(first)
    next(handed.rglob("path4.txt")).write_text("0 1\n")
    with pytest.raises(InputError, match=r"path4\.txt has changed"):
        mpigossip.study(handed, allow=code)


def test_a_resumed_study_leaves_no_partial_files(tmp_path):
    asked = itertools.count()
    options = {"methods": "rbk", "repeats": 9, "should_stop": lambda: next(asked) > 9}
    assert mpigossip.compare("ring:8", out=tmp_path, **options).to_dict()["interrupted"]
    (tmp_path / ".error_bytes.png.0123abcd.part").write_text("of a job that was killed")
    mpigossip.compare(resume=tmp_path)
    assert not list(tmp_path.glob(".*"))
