"""Opens the folder that a run or a study wrote, in this release or an earlier one."""

import json
import os
from pathlib import Path

from mpigossip.problem.files import UNFINISHED, read_npz
from mpigossip.problem.graphs.labels import unpack_labels
from mpigossip.results.result import FORMAT, Result, make_result
from mpigossip.results.study import Study, read_study
from mpigossip.results.summary import RunSummary
from mpigossip.results.tables import RESTORE, cut_short, read_columns, warn_if_cut_short
from mpigossip.results.timeline import read_timeline
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError

_KINDS = ("result", "sweep", "compare", "paper", "prediction")


def load(folder: str | os.PathLike[str]) -> Result | Study:
    """Opens what a run or a study wrote to its `out` folder. It needs no MPI.

    Args:
        folder: The folder or, if it holds several results, the JSON file of one of them.

    Returns:
        A `Result` for a run, and a `Study` for the other commands.

    Raises:
        InputError: If there is no result, or its files are damaged.

    Example:
        ```python
        mpigossip.run("ring:12", out="kept")
        print(mpigossip.load("kept").values)
        ```
    """
    path = _summary_path(Path(folder))
    try:
        summary = json.loads(path.read_bytes())
        if summary["format"] != FORMAT:
            raise InputError(
                f"{path} has format {summary['format']!r}, and this mpigossip reads format "
                f"{FORMAT}; upgrade mpigossip"
            )
        opened = (
            _result(path.parent, summary) if path.stem == "result" else read_study(path, summary)
        )
        repr(opened)  # which needs the main entries
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}; {RESTORE}") from None
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"{path} or a file beside it is damaged ({error!r}); {RESTORE}") from None
    return opened


def _summary_path(given: Path) -> Path:
    names = [f"{kind}.json" for kind in _KINDS]
    found = (
        [given]
        if given.name in names
        else [given / name for name in names if os.path.isfile(given / name)]
    )
    if not found and os.path.isfile(given / UNFINISHED):
        raise InputError(
            f"the job that writes {given} has not finished, or was stopped; wait for it, or run "
            "it again with the same `out`"
        )
    if not found:
        raise InputError(
            f"{given} holds none of {', '.join(names)}; name the folder that was given as `out`"
        )
    if len(found) > 1:
        raise InputError(
            f"{given} holds {' and '.join(path.name for path in found)}; name one of those files"
        )
    return found[0]


def _result(folder: Path, summary: RunSummary) -> Result:
    state = read_npz(folder / "state.npz", "the state", RESTORE)
    trace = read_columns(folder / "trace.csv")
    per_rank = read_columns(folder / "ranks.csv", ("host", "phase"))
    traffic = read_columns(folder / "traffic.csv", ("link",))
    # A file that was cut at the end of a line falls short of the summary.
    if trace["iteration"].max(initial=-1) < summary["iterations"]:
        raise cut_short(folder / "trace.csv")
    ranks = summary["ranks"] - len(summary.get("lost_ranks", ()))
    phases = {*summary["cost"], "compute", *per_rank["phase"]}
    if len(per_rank["rank"]) < ranks * len(phases):
        raise cut_short(folder / "ranks.csv")
    for link, totals in summary["traffic_by_link"].items():
        exact = [key for key in totals if traffic[key].dtype.kind == "i"]  # not saved as 1.2E+11
        if any(traffic[key][traffic["link"] == link].sum() < totals[key] for key in exact):
            raise cut_short(folder / "traffic.csv")
    warn_if_cut_short(folder / "values.csv", len(state["values"]))
    warn_if_cut_short(folder / "envelope.csv", len(trace["iteration"]))
    arrays = {name: state[name] for name in ("edges", "initial", "values")} | {
        "nodes": unpack_labels("nodes", state),
        "duals": state.get("duals"),
        "trace": trace,
        "metrics": read_columns(metrics) if (metrics := folder / "metrics.csv").exists() else None,
        "per_rank": {name: column.tolist() for name, column in per_rank.items()},
        "traffic": traffic,
        "links": _link_table(folder, summary["links"]["links"]) if "links" in summary else None,
        "timeline": read_timeline(folder / "timeline.json")
        if "timeline_cut_ranks" in summary
        else None,
    }
    return make_result(summary, **arrays)


def _link_table(folder: Path, rows: int) -> dict[str, Array]:
    table = read_columns(folder / "links.csv", ("source", "target"))
    if len(table["bytes"]) < rows:
        raise cut_short(folder / "links.csv")
    return table
