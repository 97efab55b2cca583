import numpy as np
import pytest
from matplotlib.figure import Figure
from studying import command, pictures

import mpigossip
from mpigossip.results.run_plots import traffic_plot

pytestmark = pytest.mark.filterwarnings("error")
PLOTS = {"error.png", "cost.png", "traffic.png"}


@pytest.fixture
def figures(monkeypatch):
    """Each figure that is saved."""
    saved, save = [], Figure.savefig

    def spy(figure, *arguments, **options):
        saved.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", spy)
    return saved


def curve(figure, label):
    lines = [line for line in figure.axes[0].lines if line.get_label().startswith(label)]
    return lines[0].get_data() if lines else None


def test_the_error_is_drawn_with_its_envelope(tmp_path, figures):
    result = mpigossip.run("ring:30", tau=10, out=tmp_path, plot=True)
    assert pictures(tmp_path) == PLOTS
    iterations, envelope = curve(figures[-1], "theory")
    assert envelope == pytest.approx(0.985557099593 ** (iterations / 2))
    assert curve(figures[-1], "this run")[1] == pytest.approx(result.trace["relative_error"])


def test_a_failure_of_theory_costs_only_the_envelope(tmp_path, figures, monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("no $convergence")

    monkeypatch.setattr("mpigossip.theory.rates.rate", fail)
    mpigossip.run("ring:6", out=tmp_path, plot=True)
    assert pictures(tmp_path) == PLOTS and curve(figures[-1], "theory") is None
    assert "no $convergence" in (tmp_path / "captions.txt").read_text()


def test_no_iterations_and_an_awkward_name(tmp_path):
    graph = tmp_path / "$\\bad{$ 網.txt"
    graph.write_text("1 2\n2 3\n")
    assert mpigossip.run(graph, [5, 5, 5], out=tmp_path, plot=True).iterations == 0
    assert pictures(tmp_path) == PLOTS


def test_traffic_keeps_its_bytes_and_links_on_hundreds_of_ranks():
    source = np.arange(500)
    target = (source + 1) % 500
    link = np.where(source // 100 == target // 100, "within_host", "between_hosts")
    sent = {"bytes": np.full(500, 8), "collective_bytes": np.full(500, 2)}
    traffic = {"source": source, "target": target, "link": link, **sent}
    traffic_plot(traffic, 500).draw(*(figure := Figure()).subplots(2))
    assert [axes.images[0].get_array().sum() for axes in figure.axes[:2]] == [4950, 50]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run", "sweep", "compare"])
@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (("--graph", "path:1"), 0),
        (("--graph", "path:2"), 0),
        (("--tau", 30), 0),
        (("--tol", 2), 0),
        (("--max-iterations", 0), 3),
        (("--tau", 1, "--momentum", 0.9), 3),
        (("--graph", "ring:7", "--values", "random", "--tau", 2, "--tol", 1e-300), 3),
    ],
)
def test_degenerate_runs_are_drawn(capsys, tmp_path, name, arguments, status):
    done = command(capsys, name, *arguments, "--out", tmp_path, "--plot")
    assert done.returncode == status, done.stderr
    assert len(pictures(tmp_path)) == (2 if name == "compare" else 3)
