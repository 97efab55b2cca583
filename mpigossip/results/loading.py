"""Opens the folder that a run or a study wrote, in this release or an earlier one."""

import codecs
import csv
import io
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpigossip.problem.files import UNFINISHED, read_npz
from mpigossip.problem.graphs.labels import unpack_labels
from mpigossip.results.result import FORMAT, Result, make_result
from mpigossip.results.study import Study
from mpigossip.results.tables import COSTS, Columns, name_at
from mpigossip.support.arrays import Summary
from mpigossip.support.errors import Caution, InputError, announce

_SUMMARIES = ("result.json", "sweep.json", "compare.json", "paper.json", "prediction.json")
_RESTORE = "restore it from a copy, or run it again"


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
        opened = _result(path.parent, summary) if path.stem == "result" else _study(path, summary)
        repr(opened)  # which needs the main entries
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}; {_RESTORE}") from None
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"{path} or a file beside it is damaged ({error!r}); {_RESTORE}") from None
    return opened


def _summary_path(given: Path) -> Path:
    if given.name in _SUMMARIES:
        return given
    found = [name for name in _SUMMARIES if os.path.isfile(given / name)]
    if len(found) == 1:
        return given / found[0]
    if found:
        raise InputError(f"{given} holds {' and '.join(found)}; name one of those files")
    if os.path.isfile(given / UNFINISHED):
        raise InputError(
            f"the job that writes {given} has not finished, or was stopped; wait for it, or run "
            "it again with the same `out`"
        )
    raise InputError(
        f"{given} holds none of {', '.join(_SUMMARIES)}; name the folder that was given as `out`"
    )


def _result(folder: Path, summary: Any) -> Result:
    """Reads a run's files.

    A CSV file that was cut at the end of a line still parses, so each is checked against a count in
    the summary.
    """
    state = read_npz(folder / "state.npz", "the state", _RESTORE)
    arrays = {name: state[name] for name in ("edges", "initial", "values")}
    trace = _read_csv(folder / "trace.csv")
    _require_whole(folder / "trace.csv", trace["iteration"].max(initial=-1), summary["iterations"])
    per_rank = _read_csv(folder / "ranks.csv", "host", "phase")
    ranks = summary["ranks"] - len(summary.get("lost_ranks", ()))
    phases = {*summary["cost"], "compute", *per_rank["phase"]}
    _require_whole(folder / "ranks.csv", len(per_rank["rank"]), ranks * len(phases))
    traffic = _read_csv(folder / "traffic.csv", "link")
    for link, totals in summary["traffic_by_link"].items():
        for count, total in totals.items():
            if traffic[count].dtype.kind == "i":  # a spreadsheet may have rounded it to 1.2E+11
                found = traffic[count][traffic["link"] == link].sum()
                _require_whole(folder / "traffic.csv", found, total)
    _warn_if_cut_short(folder / "values.csv", len(state["values"]))
    _warn_if_cut_short(folder / "envelope.csv", len(trace["iteration"]))
    if (folder / "metrics.csv").exists():
        arrays["metrics"] = _read_csv(folder / "metrics.csv")
    if "timeline_cut_ranks" in summary:
        arrays["timeline"] = _read_timeline(folder / "timeline.json")
    if "links" in summary:
        links = arrays["links"] = _read_csv(folder / "links.csv", "source", "target")
        _require_whole(folder / "links.csv", len(links["bytes"]), summary["links"]["links"])
    return make_result(
        summary,
        nodes=unpack_labels("nodes", state),
        duals=state.get("duals"),
        trace=trace,
        per_rank={name: per_rank[name].tolist() for name in per_rank},
        traffic=traffic,
        **arrays,
    )


def _read_timeline(path: Path) -> Columns:
    """Reads a file in the Chrome trace format, where "X" marks an interval in microseconds."""
    events = [event for event in json.loads(path.read_bytes())["traceEvents"] if event["ph"] == "X"]
    rank, phase, start, duration = (
        np.array([event[key] for event in events]) for key in ("pid", "name", "ts", "dur")
    )
    return {"rank": rank, "phase": phase, "start": start / 1e6, "seconds": duration / 1e6}


def _study(path: Path, stored: Summary) -> Study:
    """Makes a `Study` of the JSON that was `stored` at the path, and of any curves beside it."""
    if path.stem == "prediction":  # the first release's had neither names nor intervals
        rows = [
            {"name": f"τ = {row['tau']}", "seconds_interval": 2 * [row["seconds"]]} | row
            for row in stored["rows"]
        ]
        return Study(path.stem, stored | {"rows": rows}, _stored=stored)
    if path.stem == "paper":
        sweeps = {name: _upgraded(sweep) for name, sweep in stored["experiments"].items()}
        return Study(path.stem, stored | {"experiments": sweeps}, _stored=stored)
    study, file = _upgraded(stored), path.with_name("curves.csv")
    _warn_if_cut_short(path.with_suffix(".csv"), len(study["rows"]))
    _warn_if_cut_short(path.with_name("trials.csv"), sum(row["trials"] for row in study["rows"]))
    curves: dict[str | int, Columns] = {}
    # The first release saved no curves, and a study without a trial saves an empty line.
    if file.exists() and file.stat().st_size != 1:
        keys = ("curve", "name", *study["varied"])
        columns = _read_csv(file, *keys)
        # For each line of the file, this is the key of the study's row that it belongs to.
        owners = columns["tau"] if path.stem == "sweep" else columns.get("curve", columns["name"])
        names = [name for name in columns if name not in (*keys, "tau")]
        for row in study["rows"]:
            steps = owners == row["curve"]
            if row["iterations_min"] and not study["interrupted"]:
                _require_whole(
                    file, columns["iteration"][steps].max(initial=0), row["iterations_min"]
                )
            if steps.any():
                curves[row["curve"]] = {name: columns[name][steps] for name in names}
    return Study(path.stem, study, curves, stored)


def _upgraded(stored: Summary) -> Summary:
    """A comparison or a sweep, with the entries that an earlier release did not write."""
    study = {
        "by": "iterations",
        "measures": [name for name in COSTS if f"{name}_mean" in stored["rows"][0]],
        "points": [{"point": {}, "graph": stored["graph"]}],
        "varied": [],
        "cheapest_on_graph": {},
        **dict.fromkeys(("maximise", "iterations", "redrawn", "spread", "wire")),
        **stored,
    }
    rows = []
    for row in stored["rows"]:
        if "name" in row:
            curve = name_at(row["name"], {key: row[key] for key in study["varied"]})
            names = {"label": row["name"].partition("/")[0], "curve": curve}
        else:
            method, tau = study["method"], row["tau"]
            names = {"name": f"τ = {tau:,}", "label": method, "method": method, "curve": tau}
        rows.append(dict.fromkeys(("floor", "failure", "tuned", "ran_without")) | names | row)
    return study | {"rows": rows}


def _read_csv(path: Path, *texts: str) -> dict[str, Any]:
    """The columns of a file that mpigossip wrote, and that a spreadsheet may have saved again.

    The columns named in `texts` hold text, and the others hold numbers or empty cells. A leading
    apostrophe is removed, as it was added to keep a spreadsheet from taking a text for a formula.
    """
    data, columns = path.read_bytes(), {}
    try:
        lines = io.StringIO(data.decode("utf-8-sig"), newline="")
        table = [row for row in csv.reader(lines) if any(row)]
        if table and _is_ended(data, data) and len(table[-1]) >= len(table[0]):
            for heading, *cells in zip(*table, strict=True):
                name = heading.removeprefix("'")
                if name in texts:
                    columns[name] = np.array([cell.removeprefix("'") for cell in cells], str)
                else:
                    is_whole = all(map(str.isdecimal, cells))
                    numbers = [cell or "nan" for cell in cells]
                    columns[name] = np.array(numbers, int if is_whole else float)
            return columns
    except (ValueError, OverflowError, csv.Error) as error:
        raise InputError(f"{path} is damaged ({error}); {_RESTORE}") from None
    raise _cut_short(path)


def _warn_if_cut_short(path: Path, rows: int) -> None:
    """For a CSV file that `load` does not need, and that had this many rows below its header."""
    with suppress(OSError), open(path, "rb") as stream:
        header = last = stream.readline()
        for line in stream:
            rows, last = rows - 1, line
        if rows > 0 or not _is_ended(header, last):
            announce([Caution(_cut_short(path))], verbose=False)


def _is_ended(start: bytes, end: bytes) -> bool:
    """Whether a CSV file's last line is complete, judging by the file's `start` and `end`.

    mpigossip ends every line. A spreadsheet may not end the last, so a file also passes if it shows
    a spreadsheet's marks: a carriage return, or a byte-order mark on a lone header.
    """
    is_saved_header = start.startswith(codecs.BOM_UTF8) and b"\n" not in start
    return end.endswith(b"\n") or b"\r" in start or is_saved_header


def _require_whole(path: Path, found: float, expected: float) -> None:
    if found < expected:
        raise _cut_short(path)


def _cut_short(path: Path) -> InputError:
    return InputError(f"{path} was cut short; {_RESTORE}")
