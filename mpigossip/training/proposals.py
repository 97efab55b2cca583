"""What a rank asks to have averaged, and the message if the ranks differ."""

import numbers
import zlib
from itertools import zip_longest
from typing import NamedTuple

from mpigossip.training.arrays import Arrays
from mpigossip.training.chunks import Row

_RANKS_NAMED = 4


class Proposal(NamedTuple):
    forms: list[str]
    iterations: str = "1"
    cure: str | None = None  # if it cannot be done, whatever the others ask
    extremes: int = 0  # a checksum of the entries that the method sets aside

    @classmethod
    def of(cls, arrays: Arrays, iterations: object, with_extremes: bool) -> "Proposal":
        if not is_count(iterations):
            return cls(arrays.forms, repr(iterations), "give a whole number, 0 or more")
        checksum = 0
        for row in (Row([chunk]) for chunk in arrays.chunks if with_extremes):
            checksum = zlib.crc32(b"." if row.extreme is None else row.extreme.data, checksum)
        return cls(arrays.forms, str(iterations), None, checksum)


def is_count(iterations: object) -> bool:
    return isinstance(iterations, numbers.Integral) and int(iterations) >= 0


def describe_refusal(proposals: list[Proposal], first_rank: int = 0) -> str:
    """What some ranks gave, at the first place where they differ, and the cure."""
    lists = [proposal.forms for proposal in proposals]
    rows = enumerate(zip_longest(*lists))
    place = next((place for place, forms in rows if len(set(forms)) > 1), 0)
    givers: dict[str, int] = {}
    for rank, (forms, iterations, _, _) in enumerate(proposals, first_rank):
        form = forms[place] if place < len(forms) else "nothing"
        among = f" as number {place + 1} of {len(forms)}" if len(forms) > 1 or place else ""
        givers.setdefault(f"{form}{among} for {iterations} iterations", rank)
    cure = next((proposal.cure for proposal in proposals if proposal.cure), None)
    if len(givers) == 1 and not cure:
        other = next(rank for rank, proposal in enumerate(proposals) if proposal != proposals[0])
        return (
            f"ranks 0 and {other} have infinite, NaN or nearly overflowing entries in different "
            "places, and this method can keep only those that all ranks share; look for a rank "
            "that has diverged, or leave those arrays out"
        )
    gave = [f"rank {rank} gave {text}" for text, rank in givers.items()][:_RANKS_NAMED]
    same = "every rank must give the same keys, shapes, types and count"
    return f"{', and '.join(gave)}; {cure or same}"
