"""Plans the test cluster for `netns.sh --links`.

    plan.py HOSTS RANKS_PER_HOST [THE JOB'S OPTIONS] --links LINKS

HOSTS is empty if it was not given. The first line of the plan has the number of hosts, whether the
job's nodes are on them one each, and their access rate if there is one. The other lines are:

    link DEVICE SECONDS [RATE]
    hop SENDER RECEIVER FROM_DEVICE TO_DEVICE
"""

import argparse
import sys
from itertools import pairwise, permutations

import networkx as nx
import numpy as np

from mpigossip.links.description import ListedLinks, read_links
from mpigossip.links.overlay import overlay_graph
from mpigossip.links.placing import place_nodes
from mpigossip.problem.graph import connected_part, open_graph
from mpigossip.problem.problem import LinkMap
from mpigossip.support.errors import InputError, naming_flags, option

MOST_HOSTS = 8


def read_options(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("netns.sh", add_help=False, allow_abbrev=False)
    for flag in ("--links", "--link-units", "--access", "--graph", "--format", "--encoding"):
        parser.add_argument(flag)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--radius", type=float)
    parser.add_argument("--largest-component", action="store_true")
    return parser.parse_known_args(arguments)[0]


def place_hosts(job: argparse.Namespace, hosts: int | None) -> tuple[LinkMap, bool]:
    """The map whose nodes are the hosts, and whether they are the job's nodes too."""
    description = read_links(job.links, job.link_units, job.encoding)
    if job.graph is not None:
        whole = open_graph(
            job.graph, seed=job.seed, format=job.format, radius=job.radius, encoding=job.encoding
        )
        graph = connected_part(whole, job.largest_component)[0]
        try:
            if graph.size <= MOST_HOSTS and hosts in (None, graph.size):
                return place_nodes(description, graph, job.access), True
        except InputError:
            # A graph whose nodes are no places can still be shared out among the places.
            if not isinstance(description, ListedLinks) or len(description.places) > MOST_HOSTS:
                raise
    size = len(description.places) if isinstance(description, ListedLinks) else hosts or 4
    if size > MOST_HOSTS:
        raise InputError(
            f"{option('links')} can build {MOST_HOSTS} hosts at most, not {size:,}; give a "
            f"{option('graph')} on fewer of the places, and the others will only forward"
        )
    if hosts not in (None, size):
        raise InputError(f"--hosts is {hosts}, but {description.name} has {size} places; drop it")
    if isinstance(description, ListedLinks):
        return place_nodes(description, overlay_graph(description), job.access), job.graph is None
    if not description.is_switch:
        raise InputError(
            f"{description.name} needs a {option('graph')} with a node for each host, and "
            f"{MOST_HOSTS} at most; give one"
        )
    return place_nodes(description, open_graph(f"complete:{size}"), job.access), False


def rate_for_tc(bytes_per_second: float) -> str:
    return f"{max(round(8 * bytes_per_second), 8)}bit" if bytes_per_second < np.inf else ""


def network_lines(links: LinkMap) -> list[str]:
    """Only the links that some route takes are built."""
    network = nx.DiGraph()
    for link, ends in enumerate(links.ends.tolist()):
        network.add_edge(*ends, link=link, weight=links.latency[link])
    hops, used = [], set()
    for (sender, here), (receiver, there) in permutations(enumerate(links.place_of.tolist(), 1), 2):
        is_direct = network.has_edge(here, there)
        route = [here, there] if is_direct else nx.dijkstra_path(network, here, there)
        taken = [network.edges[ends]["link"] for ends in pairwise(route)]
        used.update(taken)
        devices = [f"port{sender}", *(f"link{link}" for link in taken)]
        hops += [f"hop {sender} {receiver} {left} {entered}" for left, entered in pairwise(devices)]
    return [
        f"link link{link} {links.latency[link]:.9f} {rate_for_tc(links.bandwidth[link])}"
        for link in sorted(used)
    ] + hops


def main(hosts: str, ranks_per_host: str, *arguments: str) -> int:
    try:
        with naming_flags():
            links, are_nodes = place_hosts(
                read_options([*arguments]), int(hosts) if hosts else None
            )
    except InputError as error:
        print(f"netns.sh: error: {error}", file=sys.stderr)
        return 2
    places = ", ".join(map(str, links.places[links.place_of]))
    print(f"netns.sh: in their order, the hosts are at {places}", file=sys.stderr)
    are_nodes = are_nodes and ranks_per_host == "1"
    print(len(links.place_of), "yes" if are_nodes else "no", rate_for_tc(links.access[0, 0]))
    print(*network_lines(links), sep="\n")
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
