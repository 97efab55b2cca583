"""The published answer is what the study files in examples/ give."""

import runpy

import pytest
from launching import ROOT

from mpigossip.options.request import Request
from mpigossip.studies.study_file import read_study_file

FOLDER = ROOT / "examples" / "where-gossip-wins"


def test_every_file_has_known_options():
    # No public call checks a study file without running it, and these studies are long.
    files = sorted(FOLDER.glob("*/*.toml"))
    for saved in (read_study_file(file, {"allow": [FOLDER / "tree_sum.py"]}) for file in files):
        assert Request.parse(saved.command, saved.keywords).inputs.links
    assert len(files) == 15


@pytest.mark.slow
def test_a_rerun_gives_the_published_rows():
    script = runpy.run_path(FOLDER / "tables.py")
    lines = [
        *script["comparison_lines"]("averaging", "failing"),
        script["speedup_line"]("busy-hub"),
    ]
    manual = (ROOT / "docs" / "measurements.md").read_text()
    assert len(lines) == 4 and all(script["markdown"](line) in manual for line in lines)
    assert f"fail for both | {float(lines[0][-1]):.2g} |" in (ROOT / "README.md").read_text()
