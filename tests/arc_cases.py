"""The methods of examples/, and each of them again as plain loops over nodes and arcs."""

import itertools
import runpy

import networkx as nx
import numpy as np
from launching import ROOT

import mpigossip

FILES = {
    "Broadcast": "broadcast",
    "ADMM": "admm",
    "RelaySum": "relay_sum",
    "TrimmedMean": "trimmed_mean",
    "Private": "private",
    "Maximum": "max_consensus",
    "RunningSums": "running_sums",
}
EXAMPLES = {
    name: runpy.run_path(str(ROOT / "examples" / f"{file}.py"))[name]
    for name, file in FILES.items()
}


def shuffled(graph, seed=1):
    """With its nodes renumbered, so that a shard is no stretch of consecutive nodes."""
    places = np.random.default_rng(seed).permutation(len(graph)).tolist()
    renumbered = type(graph)()
    renumbered.add_nodes_from(range(len(graph)))
    renumbered.add_edges_from((places[a], places[b]) for a, b in graph.edges)
    return renumbered


def uneven_graph(nodes):
    return shuffled(nx.connected_watts_strogatz_graph(nodes, 4, 0.4, seed=3))


def directed_graph(nodes):
    """A cycle with chords, of which some go both ways."""
    chords = [(i, (3 * i + 2) % nodes) for i in range(nodes) if (3 * i + 2) % nodes != i]
    return shuffled(nx.DiGraph([*nx.cycle_graph(nodes, nx.DiGraph).edges, *chords, (1, 0)]))


def groups_of_ranks(*sizes):
    """Collective. Yields a communicator of each size, on the ranks that are in it."""
    from mpi4py import MPI

    for size in sizes:
        comm = MPI.COMM_WORLD.Split(0 if MPI.COMM_WORLD.rank < size else MPI.UNDEFINED)
        if comm != MPI.COMM_NULL:
            yield comm
            comm.Free()


def alone():
    """The keywords that make a run stay on this rank."""
    from mpi4py import MPI

    return {"comm": MPI.COMM_SELF} if MPI.Is_initialized() else {}


def observe(graph, iterations, look, **options):
    """What `look(network)` gives in each iteration of a run in one process."""
    seen = {}

    class Probe(mpigossip.Method):
        def step(self, state, network):
            seen[network.iteration] = look(network)

    mpigossip.run(graph, method=Probe, iterations=iterations, **alone(), **options)
    return [seen[k] for k in range(iterations)]


class Chance:
    """All that the seed decides in an iteration. The plain versions take nothing else from us."""

    def __init__(self, network, dim=2):
        arcs = network.arcs
        pairs = zip(arcs.row.tolist(), arcs.neighbour.tolist(), strict=True)
        self.up = set(itertools.compress(pairs, arcs.up))
        self.awake = network.rng.integers(network.size)
        self.uniform = network.random(dim), network.random(dim)


# Each plain version yields x after each iteration, and the (sender, receiver, bytes) that it sent.


def _links(graph, chance):
    return [(i, j) for i in graph for j in graph[i] if (i, j) in chance.up]


def _with_size(links, row):
    return [(i, j, row.nbytes) for i, j in links]


def broadcast(graph, c, chances, gamma=0.5):
    x = c.copy()
    for chance in chances:
        links = [(i, j) for i, j in _links(graph, chance) if i == chance.awake]
        for i, j in links:
            x[j] = gamma * x[j] + (1 - gamma) * x[i]
        yield x.copy(), _with_size(links, x[0])


def admm(graph, c, chances, rho=0.5, alpha=0.5):
    z = {(i, j): 0 * c[0] for i in graph for j in graph[i]}
    for chance in chances:
        x = [(c[i] + sum(z[i, j] for j in graph[i])) / (1 + rho * len(graph[i])) for i in graph]
        q = {(i, j): 2 * rho * x[i] - z[i, j] for i, j in _links(graph, chance)}
        z |= {(j, i): (1 - alpha) * z[j, i] + alpha * row for (i, j), row in q.items()}
        yield np.array(x), _with_size(q, c[0])


def relay_sum(graph, c, chances):
    own = np.column_stack((c, np.ones(len(c))))
    m = {(i, j): 0 * own[0] for i in graph for j in graph[i]}
    for chance in chances:
        links = _links(graph, chance)
        m |= {(i, j): own[i] + sum(m[k, i] for k in graph[i] if k != j) for i, j in links}
        known = np.array([own[i] + sum(m[k, i] for k in graph[i]) for i in graph])
        yield known[:, :-1] / known[:, -1:], _with_size(links, own[0])


def trimmed_mean(graph, c, chances, trim=1, liars=(), lie=1000):
    x = c.copy()
    for chance in chances:
        x[list(liars)] = lie
        links, before = _links(graph, chance), x.copy()
        for (node, column), own in np.ndenumerate(before):
            heard = sorted(before[i, column] for i, j in links if j == node)
            lower = [value for value in heard if value < own][trim:]
            higher = [value for value in heard[::-1] if value > own][trim:]
            kept = sorted(lower + higher + [own] * (1 + heard.count(own)))
            # A tie decides what is trimmed, so this mean must round as the example's does.
            x[node, column] += np.cumsum(np.subtract(kept, own))[-1] / len(kept)
        yield x.copy(), _with_size(links, x[0])


def metropolis_matrix(graph, links):
    matrix = np.zeros((len(graph), len(graph)))
    for i, j in links:
        matrix[i, j] = 1 / (1 + max(len(graph[i]), len(graph[j])))
    return matrix + np.diag(1 - matrix.sum(axis=1))


def private(graph, c, chances, sigma=1.0, phi=0.9):
    x, v = c, [0 * c]
    for k, chance in enumerate(chances):
        radius, angle = np.sqrt(-2 * np.log(1 - chance.uniform[0])), 2 * np.pi * chance.uniform[1]
        v.append(sigma * radius * np.cos(angle))
        links = _links(graph, chance)
        x = metropolis_matrix(graph, links) @ (x + phi**k * v[-1] - phi ** (k - 1) * v[-2])
        yield x, _with_size(links, x[0])


def maximum(graph, c, chances):
    """Its values are those of the version that always sends."""
    x, told = c, {}
    for chance in chances:
        links, before, x = _links(graph, chance), x, x.copy()
        for i, j in links:
            x[j] = np.maximum(x[j], before[i])
        news = {(i, j): tuple(before[i]) for i, j in links if told.get((i, j)) != tuple(before[i])}
        told |= news
        yield x, _with_size(news, x[0])


def running_sums(graph, c, chances):
    """With the mass that waits on each link, in place of the sums."""
    mass = np.column_stack((c, np.ones(len(c))))
    waiting = {(i, j): 0 * mass[0] for i in graph for j in graph[i]}
    for chance in chances:
        mass = np.array([mass[i] / (1 + len(graph[i])) for i in graph])
        waiting = {(i, j): held + mass[i] for (i, j), held in waiting.items()}
        links = _links(graph, chance)
        for i, j in links:
            mass[j] += waiting[i, j]
            waiting[i, j] = 0 * mass[0]
        yield mass[:, :-1] / mass[:, -1:], _with_size(links, mass[0])


PLAIN = {
    "Broadcast": broadcast,
    "ADMM": admm,
    "RelaySum": relay_sum,
    "TrimmedMean": trimmed_mean,
    "Private": private,
    "Maximum": maximum,
    "RunningSums": running_sums,
}
