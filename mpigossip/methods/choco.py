"""CHOCO-Gossip, and its compressors Q. Each packs a row into one record, which MPI then sends."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import _mpigossip as core
import numpy as np

from mpigossip.methods.base import BuiltIn, Spec, State
from mpigossip.network.interface import Network
from mpigossip.network.primitives.base import OUTAGES
from mpigossip.network.primitives.mix import Mix
from mpigossip.options.table import Settings
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError, option

if TYPE_CHECKING:
    from mpigossip.problem.problem import Problem


def _records(**columns: Array) -> Array:
    """A structured array with a field for each keyword, a record for each row, and no padding."""
    layout = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
    records = np.empty(len(next(iter(columns.values()))), layout)
    for name, column in columns.items():
        records[name] = column
    return records


class Top(NamedTuple):
    """Keeps the `share` of a row's entries that are largest in magnitude.

    A record has their values, and their places in the smallest integer type that can hold them.
    """

    share: float

    def kept(self, width: int) -> int:
        """How many entries are kept. The rounding stops 0.07 × 100 from coming out as 8."""
        return max(1, math.ceil(round(self.share * width, 6)))

    def _highest(self, scores: Floats) -> Array:
        """For each row, the places of its `kept` highest scores, in no particular order."""
        width = scores.shape[1]
        return np.argpartition(scores, width - self.kept(width))[:, -self.kept(width) :]

    def pack(self, rows: Floats, network: Network) -> Array:
        places = self._highest(np.abs(rows))
        values = np.take_along_axis(rows, places, axis=1)
        return _records(values=values, places=places.astype(np.min_scalar_type(rows.shape[1] - 1)))

    def _places(self, packed: Array, width: int) -> Array:
        return packed["places"]

    def unpack(self, packed: Array, width: int) -> Floats:
        rows = np.zeros((len(packed), width))
        np.put_along_axis(rows, self._places(packed, width), packed["values"], axis=1)
        return rows

    def safe_step(self, width: int) -> float:
        """A γ with which the method converges, on rows of this width."""
        # An entry waits about 1/share iterations for its turn, and must not overshoot meanwhile.
        share = self.kept(width) / width
        return share / (2 - share)


class Random(Top):
    """Keeps random entries. A record has their values, and the seed that gives their places."""

    def pack(self, rows: Floats, network: Network) -> Array:
        seeds = (network.random() * 2**32).astype(np.uint32)
        places = self._places(_records(seed=seeds), rows.shape[1])
        return _records(values=np.take_along_axis(rows, places, axis=1), seed=seeds)

    def _places(self, packed: Array, width: int) -> Array:
        scores = core.uniform_rows(0, 0, 0, packed["seed"].astype(np.int64), width)
        return np.sort(self._highest(scores))


class Quantize(NamedTuple):
    """Each entry rounded to one of 2^bits evenly spaced levels, and the scale of those levels.

    The levels span the row's largest magnitude. With one bit they are ± its mean magnitude.
    """

    bits: int

    def pack(self, rows: Floats, network: Network) -> Array:
        scale = np.abs(rows).mean(axis=1) if self.bits == 1 else np.abs(rows).max(axis=1)
        shares = np.clip(rows / np.where(scale > 0, scale, 1)[:, None], -1, 1)
        levels = np.rint((shares + 1) / 2 * (2**self.bits - 1)).astype("<u2")
        if self.bits in (8, 16):
            return _records(scale=scale, levels=levels.astype(f"<u{self.bits // 8}"))
        # The low bits of all a row's levels are laid end to end, and packed eight to a byte.
        digits = np.unpackbits(levels[..., None].view(np.uint8), 2, self.bits, "little")
        digits = digits.reshape(len(rows), rows.shape[1] * self.bits)
        return _records(scale=scale, levels=np.packbits(digits, axis=1))

    def unpack(self, packed: Array, width: int) -> Floats:
        levels = packed["levels"]
        if self.bits not in (8, 16):
            digits = np.unpackbits(levels, 1, width * self.bits).reshape(-1, width, self.bits)
            levels = digits @ 2.0 ** np.arange(self.bits)
        return np.asarray((levels * (2 / (2**self.bits - 1)) - 1) * packed["scale"][:, None])

    def safe_step(self, width: int) -> float:
        return 1.0 if self.bits > 4 or width == 1 else self.bits / 8


def parse_compressor(text: object) -> Top | Quantize:
    """The compressor that top:F, random:F, quantize:BITS or sign names."""
    name, _, amount = str(text).partition(":")
    try:
        if name in ("top", "random") and 0 < float(amount) <= 1:
            return (Top if name == "top" else Random)(float(amount))
        if name == "quantize" and 1 <= int(amount) <= 16:
            return Quantize(int(amount))
    except ValueError:
        pass
    if text == "sign":
        return Quantize(1)
    raise InputError(
        f"{option('compress', text)} is not a compressor; give top:F or random:F with a share F "
        "above 0 and at most 1, quantize:BITS with 1 to 16 bits, or sign"
    )


class Choco(BuiltIn):
    """CHOCO-Gossip: x̂ += Q(x − x̂); x += γ(W − I)x̂. Only the packed Q(x − x̂) travels."""

    spec = Spec(
        "CHOCO-Gossip: neighbours trade compressed differences, as --compress says",
        "needs every neighbour to hear every message, and samples nothing",
        (Mix,),
        options=("compress",),
        refuses=OUTAGES,
        parameters=("gamma",),
        copies=13,
        affine=False,
        may_diverge=True,
        may_not_converge=True,
    )

    def __init__(self, compress: str, gamma: float) -> None:
        self.compressor, self.gamma = parse_compressor(compress), gamma

    @classmethod
    def complete(cls, settings: Settings, problem: Problem) -> Settings:
        compress = settings.compress or "quantize:8"
        safe_step = parse_compressor(compress).safe_step(problem.dim)
        params = {"gamma": safe_step} | (settings.params or {})
        if params["gamma"] <= 0:
            raise InputError(f"gamma is {params['gamma']!r}; give a step above 0, and at most 1")
        return replace(settings, compress=compress, params=params)

    def start(self, state: State, network: Network) -> None:
        state["public"] = np.zeros_like(state["x"])  # x̂, the copy that the neighbours know
        state["pull"] = np.zeros_like(state["x"])  # (W − I)x̂

    def step(self, state: State, network: Network) -> None:
        width = state["x"].shape[1]
        packed = self.compressor.pack(state["x"] - state["public"], network)
        news = self.compressor.unpack(packed, width)
        state["public"] += news
        mixed = network.mix(packed, lambda rows: self.compressor.unpack(rows, width))
        state["pull"] += mixed - news
        state["x"] += self.gamma * state["pull"]
