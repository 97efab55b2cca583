"""Decentralised SGD of a small torch model, which saves itself and resumes exactly.

mpiexec -n 5 python examples/decentralised_sgd.py
mpiexec -n 5 python examples/decentralised_sgd.py --method ceca --folder saved --steps 41
mpiexec -n 5 python examples/decentralised_sgd.py --method ceca --folder saved
"""

import argparse
import time
from pathlib import Path

import torch
from mpi4py import MPI
from torch import nn

import mpigossip

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--method", nargs="+", default=["one-peer", "allreduce"])
parser.add_argument("--steps", type=int, default=150, help="in all, with those that were saved")
parser.add_argument("--folder", type=Path, help="resume from there, and save there at the end")
options = parser.parse_args()

comm = MPI.COMM_WORLD
torch.set_num_threads(1)
torch.manual_seed(0)
teacher, test_inputs = nn.Linear(32, 10).requires_grad_(False), torch.randn(2000, 32)


def loss_of(model, inputs):
    return nn.functional.cross_entropy(model(inputs), teacher(inputs).argmax(dim=1))


def save(parts, path):
    """A job that is killed while it writes leaves the earlier file whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".unfinished")
    torch.save({name: part.state_dict() for name, part in parts.items()}, unfinished)
    unfinished.replace(path)


def train(method):
    torch.manual_seed(1 + comm.rank)
    model = nn.Sequential(nn.Linear(32, 256), nn.ReLU(), nn.Linear(256, 10))
    optimiser = torch.optim.SGD(model.parameters(), lr=0.15, momentum=0.5)
    path = options.folder and options.folder / f"{method}-{comm.rank}.pt"
    with mpigossip.Gossip(method=method) as gossip:
        gossip.broadcast(model)  # every rank starts from rank 0's model
        bound = gossip.bind(model)
        parts = {"model": model, "optimiser": optimiser, "gossip": bound}
        if path and path.exists():
            for name, state in torch.load(path, weights_only=True).items():
                parts[name].load_state_dict(state)
        began = time.perf_counter()
        for step in range(gossip.iterations, options.steps):
            data = torch.Generator().manual_seed(step * comm.size + comm.rank)
            bound.start()  # the model travels while the gradient is computed
            optimiser.zero_grad()
            loss_of(model, torch.randn(64, 32, generator=data)).backward()
            bound.wait()
            optimiser.step()
    seconds = comm.allreduce(time.perf_counter() - began, MPI.MAX)
    if path:
        save(parts, path)
    loss = comm.allreduce(loss_of(model, test_inputs).item()) / comm.size
    if comm.rank == 0:
        print(f"{method:9}  test loss {loss:.3f}  {seconds:.2f} s")


for method in options.method:
    train(method)
