"""The time to train a classifier of digits to a fixed test loss, with one rank four times slower.

sudo launch/netns.sh --hosts 5 --rate 1gbit --script benchmarks/straggler.py

A step computes a real gradient, and sleeps until it has lasted 10 ms, or 40 ms on the slow rank.
So the ranks need not have a core each. Each method's learning rate is chosen on a seed of its own.
"""

import argparse
import itertools
import time

import numpy as np
import torch
from mpi4py import MPI
from sklearn.datasets import load_digits
from torch import nn

import mpigossip

WORLD = MPI.COMM_WORLD
METHODS, SPLITS, RATES = (
    ("allreduce", "one-peer", "async"),
    ("even", "label"),
    (0.25, 0.5, 1, 1.4, 2),
)
STEP_SECONDS, SLOWDOWN, SLOW_RANK = 0.01, 4, 2
SLOW_STEPS, BATCH, TEST_SAMPLES, TARGET_LOSS = 150, 32, 400, 0.25
SNAPSHOT_SECONDS = STEP_SECONDS * SLOWDOWN

torch.set_num_threads(1)
pixels, digits = load_digits(return_X_y=True)
inputs, labels = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(digits)
shuffled = np.random.default_rng(0).permutation(len(digits))
TEST, TRAIN = shuffled[:TEST_SAMPLES], shuffled[TEST_SAMPLES:]


def train(method, split, rate, seed):
    """Returns this rank's model, and (seconds, parameters) before each step."""
    order = TRAIN if split == "even" else TRAIN[np.argsort(digits[TRAIN], kind="stable")]
    own, random = (
        np.array_split(order, WORLD.size)[WORLD.rank],
        np.random.default_rng([seed, WORLD.rank]),
    )
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    optimiser, history = torch.optim.SGD(model.parameters(), rate), []
    step_seconds = STEP_SECONDS * (SLOWDOWN if WORLD.rank == SLOW_RANK else 1)
    with mpigossip.Gossip(method=method) as gossip:
        bound = gossip.bind(model)
        began = time.perf_counter()
        for step in itertools.count():
            now = time.perf_counter()
            history.append((now - began, nn.utils.parameters_to_vector(model.parameters()).data))
            if (
                now - began > SLOW_STEPS * SNAPSHOT_SECONDS
                if method == "async"
                else step == SLOW_STEPS
            ):
                return model, history
            batch = random.choice(own, BATCH)
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
            optimiser.step()
            time.sleep(max(0, now + step_seconds - time.perf_counter()))
            bound.step()


@torch.no_grad()
def trial(*setting):
    """The seconds until the ranks' mean test loss meets the target; the last loss and accuracy."""
    with torch.enable_grad():
        model, history = train(*setting)
    seconds, snapshots = zip(*history, strict=True)
    moments = np.arange(SLOW_STEPS + 1) * SNAPSHOT_SECONDS
    scores = []
    for latest in np.maximum(np.searchsorted(seconds, moments) - 1, 0):
        nn.utils.vector_to_parameters(snapshots[latest], model.parameters())
        logits = model(inputs[TEST])
        accuracy = (logits.argmax(dim=1) == labels[TEST]).float().mean()
        scores.append((nn.functional.cross_entropy(logits, labels[TEST]).item(), accuracy.item()))
    losses, accuracies = WORLD.allreduce(np.nan_to_num(scores, nan=1e9)).T / WORLD.size
    return min(moments[losses <= TARGET_LOSS], default=np.inf), losses[-1], accuracies[-1]


def say(text):
    if WORLD.rank == 0:
        print(text, flush=True)


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--splits", nargs="+", choices=SPLITS, default=SPLITS)
parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
parser.add_argument("--rates", nargs="+", type=float, default=RATES, help="to choose from")
parser.add_argument("--repeats", type=int, default=3, help="the median is reported (3)")
options = parser.parse_args()
for split, method in itertools.product(options.splits, options.methods):
    best = options.rates[0]
    if len(options.rates) > 1:
        tried = {rate: trial(method, split, rate, 0) for rate in options.rates}
        best = min(tried, key=tried.get)
        say(
            "; ".join(f"rate {rate:g}: {row[0]:.2f} s, {row[1]:.3g}" for rate, row in tried.items())
        )
    if trials := [trial(method, split, best, seed + 1) for seed in range(options.repeats)]:
        seconds, loss, accuracy = np.median(trials, axis=0)
        say(
            f"{split:5} {method:9} rate {best:g}: {seconds:.2f} s ({min(trials)[0]:.2f} to "
            f"{max(trials)[0]:.2f}); at the end, loss {loss:.3f} and accuracy {accuracy:.1%}"
        )
