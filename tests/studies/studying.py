"""Runs a command in this process, as the command line would."""

import csv
import json
import subprocess

from matplotlib.figure import Figure

from mpigossip.cli import main

PNG = b"\x89PNG"


def command(capsys, *arguments):
    status = main([str(argument) for argument in arguments])
    return subprocess.CompletedProcess(arguments, status, *capsys.readouterr())


def command_json(capsys, *arguments, status=0):
    done = command(capsys, *arguments, "--json")
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def pictures(folder):
    return {path.name for path in folder.glob("*.png") if path.read_bytes().startswith(PNG)}


def assert_usable(opened):
    axes = Figure().subplots()
    assert opened.plot(axes) is axes.figure and axes.has_data()
    assert opened.plot()._repr_png_().startswith(PNG)
    assert len(opened.to_frame()) and len(repr(opened)) < 200 and "</table>" in opened._repr_html_()


def counts(study):
    """A study's rows, without the times that no seed repeats."""
    rows = (study if isinstance(study, dict) else study.to_dict())["rows"]
    timed = [key for key in rows[0] if "seconds" in key and "model" not in key]
    return [{key: row[key] for key in row if key not in (*timed, "cost")} for row in rows]
