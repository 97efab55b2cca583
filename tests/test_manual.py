"""The code and the commands of the README, the manual and the docstrings run as they stand."""

import inspect
import os
import re
import sys
import textwrap
from pathlib import Path

import pytest
from launching import ROOT, execute

import mpigossip
import mpigossip.theory

pytestmark = pytest.mark.slow
BLOCK = re.compile(r"```(python|sh)\n(.*?)```", re.S)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text())
]
ENVIRONMENT = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def run_blocks(blocks, folder):
    """The commands run in order, and then the code as one program. `# name.py` starts a file."""
    (folder / "examples").symlink_to(ROOT / "examples")
    scripts = {"sh": "set -e\n", "python": ""}
    for language, code in blocks:
        if named := re.match(r"# (\w+\.py)\n", code):
            (folder / named[1]).write_text(code)
        else:
            scripts[language] += textwrap.dedent(code)
    for program, script in (("bash", scripts["sh"]), (sys.executable, scripts["python"])):
        done = execute([program, "-c", script], env=ENVIRONMENT, cwd=folder, timeout=400)
        assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path):
    if "import torch" in page.read_text():
        pytest.importorskip("torch")
    run_blocks(BLOCK.findall(page.read_text()), tmp_path)


def test_the_docstrings(tmp_path):
    public = [
        getattr(module, name) for module in (mpigossip, mpigossip.theory) for name in module.__all__
    ]
    blocks = [block for each in public for block in BLOCK.findall(inspect.getdoc(each))]
    assert len(blocks) >= 12
    run_blocks([("python", "import mpigossip, numpy as np\n"), *blocks], tmp_path)


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"::: mpigossip\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert set(listed) == {*mpigossip.__all__, "theory"}
