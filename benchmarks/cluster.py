"""Launches on the test cluster, for the benchmarks that need a network. It needs Linux and root."""

import json
import os
import subprocess
import sys
from pathlib import Path

NETNS = Path(__file__).parent.parent / "launch" / "netns.sh"


def answer(*command):
    """The JSON object that a command prints. Status 3 is an answer too."""
    environment = {**os.environ, "MPIGOSSIP_PYTHON": sys.executable}
    done = subprocess.run(
        [*map(str, command), "--json"],
        capture_output=True,
        text=True,
        timeout=1800,
        env=environment,
    )
    if done.returncode not in (0, 3):
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def on_cluster(shape, *arguments):
    return answer(NETNS, *shape.split(), "--", *arguments)


def open_tcp_windows():
    """Lets this test host's TCP send at once all that it has, and leaves the rest to the queues.

    It must be called on every host, before MPI opens its sockets.
    """
    if not Path("/run/cluster").is_dir():
        sys.exit("this would change the machine's own network; leave out --measure")
    route = "ip route change 10.77.0.0/24 dev eth0 congctl reno initcwnd 1000 initrwnd 1000"
    subprocess.run(route.split(), check=True)
    Path("/proc/sys/net/ipv4/tcp_slow_start_after_idle").write_text("0")
    Path("/proc/sys/net/ipv4/tcp_rmem").write_text("4096 4000000 33554432")
