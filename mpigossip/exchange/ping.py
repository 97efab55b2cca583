"""The time that a message takes from one rank to another."""

import time
from typing import Any

import numpy as np

from mpigossip.exchange.world import World
from mpigossip.support.arrays import Array

_WARM_UP_TRIPS = 3  # the first ones open the connection and fault in the buffers
_FEWEST_TRIPS, _MOST_TRIPS = 5, 2000


def one_way_seconds(
    world: World, first: int, second: int, size: int = 8, seconds: float = 0.1
) -> float:
    """Collective. Half the median round trip of `size` bytes between two ranks, on every rank.

    The two send it back and forth for about `seconds`, while the others sleep.
    """
    if first == second or not (0 <= first < world.size and 0 <= second < world.size):
        raise ValueError(f"ranks {first} and {second} are not two of the job's {world.size}")
    comm = world.comm
    world.rest_until_all_arrive()
    median = None
    if world.rank in (first, second):
        # The first byte says whether another trip follows, so the clock of one rank decides.
        message = np.ones(max(size, 1), np.uint8)
        if world.rank == first:
            median = _time_round_trips(comm, second, message, seconds)
        else:
            _echo(comm, first, message)
    world.rest_until_all_arrive()
    return float(comm.bcast(median, root=first)) / 2


def allreduce_seconds(world: World) -> float:
    """Collective. The median time of a small allreduce, in a series of them."""
    numbers, moments = np.zeros(8), []
    for _ in range(_WARM_UP_TRIPS + 2 * _FEWEST_TRIPS):
        world.comm.Allreduce(world.mpi.IN_PLACE, numbers)
        moments.append(time.perf_counter())
    return world.share(float(np.median(np.diff(moments[_WARM_UP_TRIPS:]))))


def _time_round_trips(comm: Any, partner: int, message: Array, seconds: float) -> float:
    send, receive = comm.Send, comm.Recv

    def trip() -> float:
        began = time.perf_counter()
        send(message, partner)
        receive(message, partner)
        return time.perf_counter() - began

    for _ in range(_WARM_UP_TRIPS):
        trip()
    trips: list[float] = []
    end = time.perf_counter() + seconds
    while len(trips) < _FEWEST_TRIPS or (len(trips) < _MOST_TRIPS and time.perf_counter() < end):
        trips.append(trip())
    message[0] = 0
    send(message[:1], partner)
    return float(np.median(trips))


def _echo(comm: Any, partner: int, message: Array) -> None:
    send, receive = comm.Send, comm.Recv
    another_follows = message.data
    receive(message, partner)
    while another_follows[0]:
        send(message, partner)
        receive(message, partner)
