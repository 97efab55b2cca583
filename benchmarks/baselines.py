"""What the product is held against: the plain ways to do the same work. Each returns seconds."""

import random
import time

import numpy as np
from mpi4py import MPI

WORLD = MPI.COMM_WORLD


def _slowest(began):
    return WORLD.allreduce(time.perf_counter() - began, MPI.MAX)


def split_each_iteration(tau, iterations):
    """Block gossip on a ring with a node to a rank: Bcast, Split, Allreduce and Free each time."""
    rank, ranks = WORLD.rank, WORLD.size
    generator = np.random.default_rng(0)
    value, sample = np.array([rank + 1.0]), np.empty(tau, np.int64)
    WORLD.Barrier()
    began = time.perf_counter()
    for _ in range(iterations):
        if rank == 0:
            sample[:] = generator.choice(ranks, tau, replace=False)
        WORLD.Bcast(sample)
        edges = set(sample.tolist())  # edge e joins e and e + 1
        first = rank
        while (first - 1) % ranks in edges:
            first = (first - 1) % ranks
        component = WORLD.Split(first if first in edges else MPI.UNDEFINED, rank)
        if component != MPI.COMM_NULL:
            component.Allreduce(MPI.IN_PLACE, value)
            value /= component.size
            component.Free()
    return _slowest(began)


def swap_and_average(sizes, iterations):
    """Each of two ranks swaps its float32 arrays with the other, and takes the means in place."""
    arrays, peer = [np.ones(size, np.float32) for size in sizes], 1 - WORLD.rank
    pairs = [(array, np.ones_like(array)) for array in arrays]
    WORLD.Barrier()
    began = time.perf_counter()
    for _ in range(iterations):
        for mine, theirs in pairs:
            WORLD.Sendrecv(mine, peer, recvbuf=theirs, source=peer)
            mine += theirs
            mine *= 0.5
    return _slowest(began)


def python_pairs(nodes, iterations):
    """It only averages: unlike the product, it does not follow the error."""
    x = [float(node + 1) for node in range(nodes)]
    edges = [(node, (node + 1) % nodes) for node in range(nodes)]
    choose = random.Random(0).choice
    began = time.perf_counter()
    for _ in range(iterations):
        a, b = choose(edges)
        x[a] = x[b] = (x[a] + x[b]) / 2
    return time.perf_counter() - began


def _grid_edges(side):
    grid = np.arange(side * side, dtype=np.int32).reshape(side, side)
    tails = np.concatenate((grid[:, :-1].ravel(), grid[:-1].ravel()))
    heads = np.concatenate((grid[:, 1:].ravel(), grid[1:].ravel()))
    return tails, heads


def scipy_components(side, tau, iterations):
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    nodes, (tails, heads) = side**2, _grid_edges(side)
    x, ones, generator = np.arange(1.0, nodes + 1), np.ones(tau), np.random.default_rng(0)
    began = time.perf_counter()
    for _ in range(iterations):
        sample = generator.choice(len(tails), tau, replace=False, shuffle=False)
        sampled = coo_array((ones, (tails[sample], heads[sample])), shape=(nodes, nodes))
        _, component = connected_components(sampled, directed=False)
        x = (np.bincount(component, x) / np.bincount(component))[component]
    return time.perf_counter() - began


def regression(loss):
    """For each of 100 nodes, 20 samples of 10 features, and W for the 10×10 torus."""
    generator = np.random.default_rng(0)
    features = generator.normal(size=(100, 20, 10))
    labels = features @ generator.normal(size=10) + generator.normal(size=(100, 20))
    ring = np.roll(np.eye(10), 1, axis=0) + np.roll(np.eye(10), -1, axis=0)
    mixing = (np.eye(100) + np.kron(ring, np.eye(10)) + np.kron(np.eye(10), ring)) / 5
    return features, np.sign(labels) if loss == "logistic" else labels, mixing


def numpy_tracking(loss, step, l2, iterations):
    """Gradient tracking with no monitor. Least squares has its Gram matrices made beforehand."""
    features, labels, mixing = regression(loss)
    transposed, labels = features.transpose(0, 2, 1) / 20, labels[:, :, None]
    gram, moment = transposed @ features + l2 * np.eye(10), transposed @ labels

    def gradient(x):
        if loss == "least-squares":
            return (gram @ x[:, :, None] - moment)[:, :, 0]
        slopes = labels / (1 + np.exp(labels * (features @ x[:, :, None])))
        return l2 * x - (transposed @ slopes)[:, :, 0]

    began, x = time.perf_counter(), np.zeros((100, 10))
    y = g = gradient(x)
    for _ in range(iterations):
        x = mixing @ x - step * y
        g, before = gradient(x), g
        y = mixing @ y + g - before
    return time.perf_counter() - began


def tvopt_tracking(step, l2, iterations):
    """Its gradient tracking is Aug-DGM, which also takes a gradient and two products with W."""
    from tvopt import costs, distributed_solvers, networks

    features, labels, mixing = regression("least-squares")
    parts = [
        costs.Quadratic(a.T @ a / 20 + l2 * np.eye(10), -a.T @ b[:, None] / 20)
        for a, b in zip(features, labels, strict=True)
    ]
    network = networks.Network((mixing > 0) - np.eye(100), mixing)
    problem = {"f": costs.SeparableCost(parts), "network": network}
    began = time.perf_counter()
    distributed_solvers.aug_dgm(problem, step, num_iter=iterations)
    return time.perf_counter() - began


def numpy_metropolis(side, iterations):
    """One gather and one reduceat on flat arrays. It does not follow the error."""
    tails, heads = _grid_edges(side)
    rows, neighbours = np.concatenate(((tails, heads), (heads, tails)), axis=1, dtype=np.int64)
    order = np.lexsort((neighbours, rows))
    rows, neighbours, degrees = rows[order], neighbours[order], np.bincount(rows)
    starts = np.cumsum(degrees) - degrees
    weights = 1 / (1 + np.maximum(degrees[rows], degrees[neighbours]))
    own_weights, x = 1 - np.add.reduceat(weights, starts), np.arange(1.0, side**2 + 1)
    began = time.perf_counter()
    for _ in range(iterations):
        x = own_weights * x + np.add.reduceat(weights * x[neighbours], starts)
    return time.perf_counter() - began


def disropt_consensus(tolerance):
    """Equal weights on a ring. It gets its iteration count for free, and watches no error."""
    from disropt.agents import Agent
    from disropt.algorithms import Consensus

    rank, ranks = WORLD.rank, WORLD.size
    x = np.arange(1.0, ranks + 1)
    goal, iterations = tolerance * np.linalg.norm(x - x.mean()), 0
    while np.linalg.norm(x - x.mean()) > goal:
        x, iterations = (np.roll(x, 1) + x + np.roll(x, -1)) / 3, iterations + 1

    neighbours = [(rank - 1) % ranks, (rank + 1) % ranks]
    weights = dict.fromkeys(neighbours, 1 / 3)
    agent = Agent(
        in_neighbors=neighbours, out_neighbors=neighbours, in_weights=weights, auto_local=True
    )
    algorithm = Consensus(agent, np.array([rank + 1.0]))
    WORLD.Barrier()
    began = time.perf_counter()
    algorithm.run(iterations=iterations)
    seconds = _slowest(began)
    if not np.allclose(algorithm.get_result(), x[rank]):
        raise RuntimeError("disropt did not run equal-weight consensus")
    return seconds
