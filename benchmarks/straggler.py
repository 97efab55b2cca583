"""The time to train a classifier of digits to a fixed test loss, with one rank four times slower.

sudo launch/netns.sh --hosts 5 --rate 1gbit --script benchmarks/straggler.py

A step computes a real gradient, and sleeps until it has lasted 10 ms, or 40 ms on the slow rank.
So the ranks need not have a core each. Compare the methods each at its best learning rate.
"""

import argparse
import itertools
import time
from typing import NamedTuple

import numpy as np
import torch
from mpi4py import MPI
from sklearn.datasets import load_digits
from torch import nn

import mpigossip

WORLD = MPI.COMM_WORLD
WAYS = {
    "allreduce": {"method": "allreduce"},
    "one-peer": {"method": "one-peer"},
    "async-ring": {"method": "async"},
    "async-complete": {"method": "async", "graph": f"complete:{WORLD.size}"},
}
SPLITS, RATES = ("even", "label"), (0.5, 0.7, 1, 1.4)
STEP_SECONDS, SLOW_SECONDS, SLOW_RANK, SLOW_STEPS = 0.01, 0.04, 2, 150
BATCH, TEST_SAMPLES, TARGET_LOSS = 32, 400, 0.25
MOMENTS = np.arange(SLOW_STEPS + 1) * SLOW_SECONDS  # at which the models are scored, afterwards

torch.set_num_threads(1)
pixels, digits = load_digits(return_X_y=True)
inputs, labels = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(digits)
shuffled = np.random.default_rng(0).permutation(len(digits))
TEST, TRAIN = shuffled[:TEST_SAMPLES], shuffled[TEST_SAMPLES:]


class Outcome(NamedTuple):
    seconds: float  # until the mean of the ranks' test losses meets the target
    loss: float  # this and the accuracy are the ranks' means, at the last moment
    accuracy: float
    slow_step_seconds: float  # what it has beyond SLOW_SECONDS is communication
    megabytes: float


def train(way, split, rate, seed):
    """Returns this rank's model, (seconds, parameters) before each step, and the bytes sent."""
    order = TRAIN if split == "even" else TRAIN[np.argsort(digits[TRAIN], kind="stable")]
    own = np.array_split(order, WORLD.size)[WORLD.rank]
    random = np.random.default_rng([seed, WORLD.rank])
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    optimiser, history = torch.optim.SGD(model.parameters(), rate), []
    step_seconds = SLOW_SECONDS if WORLD.rank == SLOW_RANK else STEP_SECONDS
    asynchronous = WAYS[way]["method"] == "async"
    with mpigossip.Gossip(**WAYS[way]) as gossip:
        bound = gossip.bind(model)
        began = time.perf_counter()
        for step in itertools.count():
            now = time.perf_counter()
            history.append((now - began, nn.utils.parameters_to_vector(model.parameters()).data))
            if now - began > MOMENTS[-1] if asynchronous else step == SLOW_STEPS:
                return model, history, gossip.cost["average"]["bytes"]
            batch = random.choice(own, BATCH)
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
            optimiser.step()
            time.sleep(max(0, now + step_seconds - time.perf_counter()))
            bound.step()


@torch.no_grad()
def score(model, parameters):
    nn.utils.vector_to_parameters(parameters, model.parameters())
    logits = model(inputs[TEST])
    accuracy = (logits.argmax(dim=1) == labels[TEST]).float().mean()
    return nn.functional.cross_entropy(logits, labels[TEST]).item(), accuracy.item()


def trial(*setting):
    model, history, sent = train(*setting)
    seconds, snapshots = zip(*history, strict=True)
    latest = np.maximum(np.searchsorted(seconds, MOMENTS) - 1, 0)
    scores = [score(model, snapshots[index]) for index in latest]
    losses, accuracies = WORLD.allreduce(np.nan_to_num(scores, nan=1e9)).T / WORLD.size
    return Outcome(
        min(MOMENTS[losses <= TARGET_LOSS], default=np.inf),
        losses[-1],
        accuracies[-1],
        WORLD.bcast(np.diff(seconds).mean(), SLOW_RANK),
        WORLD.allreduce(sent) / 1e6,
    )


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--splits", nargs="+", choices=SPLITS, default=SPLITS)
parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
parser.add_argument("--rates", nargs="+", type=float, default=RATES)
parser.add_argument("--repeats", type=int, default=5, help="seeds; the median is reported (5)")
options = parser.parse_args()
for split, way, rate in itertools.product(options.splits, options.ways, options.rates):
    trials = [trial(way, split, rate, seed + 1) for seed in range(options.repeats)]
    median = Outcome(*np.median(trials, axis=0))
    if WORLD.rank == 0:
        print(
            f"{split} {way} at rate {rate:g}: {median.seconds:.2f} s ({min(trials).seconds:.2f} to "
            f"{max(trials).seconds:.2f}); at the end, loss {median.loss:.3f}, accuracy "
            f"{median.accuracy:.1%} and {median.megabytes:.0f} MB sent; a slow step takes "
            f"{1e3 * median.slow_step_seconds:.1f} ms",
            flush=True,
        )
