"""Runs mpigossip across the hosts of launch/netns.sh. Tests that use this are marked `root`."""

import json
import re
import sys

from launching import ROOT, execute

ENVIRONMENT = {"MPIGOSSIP_PYTHON": sys.executable}


def cluster_command(*arguments, **shape):
    """`shape` has the script's own options, such as `ranks_per_host=2` or `rate="100mbit"`."""
    given = {name.replace("_", "-"): value for name, value in shape.items() if value is not None}
    options = [f"--{name}={value}" for name, value in given.items()]
    return [str(ROOT / "launch/netns.sh"), *options, "--", *map(str, arguments)]


def across_hosts(*arguments, cwd=None, env=None, **shape):
    command = cluster_command(*arguments, **shape)
    return execute(command, cwd=cwd, env={**ENVIRONMENT, **(env or {})})


def across_hosts_json(*arguments, **options):
    done = across_hosts(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def bytes_on_links(done):
    """By the interfaces' own counters, over the whole job."""
    return int(re.search(r"(\d+) bytes crossed the links", done.stderr)[1])
