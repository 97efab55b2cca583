"""Cells of a table, kept as spans of its text so that millions cost no Python objects."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mpigossip.problem.graphs.normalise import starts_of_runs
from mpigossip.problem.readers.source import Source, shown
from mpigossip.support.arrays import Array, Floats
from mpigossip.support.errors import InputError

# The text ends in this much padding, so that a fixed-width window fits over any cell.
PADDING = 64
_CHUNK = 1 << 16
_NUMBER = re.compile(
    r"[-+−]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def is_count(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 100


def to_number(text: str) -> float:
    """NaN for what is no number. Takes a decimal comma, a typeset minus and Fortran's exponent."""
    if not is_number(text):
        return np.nan
    return float(text.lower().replace(",", ".").replace("−", "-").replace("d", "e"))


@dataclass(frozen=True, eq=False)
class Cells:
    source: Source
    text: bytes
    first_line: int
    separator: str
    starts: Array
    ends: Array

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, selection: Array | slice) -> "Cells":
        return replace(self, starts=self.starts[selection], ends=self.ends[selection])

    def at(self, index: int) -> str:
        return self.text[self.starts[index] : self.ends[index]].decode()

    def texts(self) -> list[str]:
        spans = zip(self.starts.tolist(), self.ends.tolist(), strict=True)
        return [self.text[start:end].decode() for start, end in spans]

    def is_empty(self) -> Array:
        return np.asarray(self.starts == self.ends)

    def equal(self, text: str) -> Array:
        wanted, letters = text.encode(), np.frombuffer(self.text, np.uint8)
        alike = np.flatnonzero(self.ends - self.starts == len(wanted))
        for place, letter in enumerate(wanted):
            alike = alike[letters[self.starts[alike] + place] == letter]
        found = np.zeros(len(self), bool)
        found[alike] = bool(wanted)
        return found

    def line(self, index: int) -> int:
        start = int(self.starts[index])
        return self.first_line + sum(self.text.count(end, 0, start) for end in (b"\n", b"\x1e"))

    def error(self, index: int, problem: str) -> InputError:
        return self.source.error(problem, self.line(index))

    def fault(self, good: Array, problem: str) -> tuple[str, int]:
        """The first cell that is not `good`, followed by `problem`, and its line."""
        index = int(np.argmin(good))
        text = self.at(index)
        return f"{shown(text) if text else 'an empty cell'} {problem}", self.line(index)

    def require(self, good: Array, problem: str) -> None:
        if not good.all():
            raise self.source.error(*self.fault(good, problem))

    def are_numbers(self) -> bool:
        """Whether at least half are, judged by the first cells."""
        texts = self[:200].texts()
        return 2 * sum(map(is_number, texts)) >= len(texts)

    def are_distinct(self) -> bool:
        return len(self.distinct()[0]) == len(self)

    def count_up(self) -> bool:
        """Whether they are integers that rise, as row numbers do."""
        numbers, plain = self.integers()
        return bool(plain.all() and (np.diff(numbers) > 0).all())

    def integers(self) -> tuple[Array, Array]:
        """Each cell's value, and whether it is a plain integer: 7 or -7, not 007 or 7.0."""
        values, plain = np.zeros(len(self), np.int64), np.zeros(len(self), bool)
        for span, letters, lengths in self._chunks(20):
            negative = letters[:, 0] == ord("-")
            if (letters[:, 0] > ord("9")).all():
                continue
            digits = np.ascontiguousarray(letters.T) - np.uint8(ord("0"))
            digits[0, negative] = 0
            total = np.zeros(len(lengths), np.uint64)
            good = (lengths > negative) & (lengths - negative <= 19)
            for place, digit in enumerate(digits):
                inside = lengths > place
                good &= (digit < 10) | ~inside
                total = np.where(inside, total * np.uint64(10) + digit, total)
            leading = np.where(negative, digits[min(1, len(digits) - 1)], digits[0])
            plain[span] = good & ((leading != 0) | (lengths == 1)) & (total < 2**63)
            values[span] = np.where(negative, -total.view(np.int64), total.view(np.int64))
        return values, plain

    def numbers(self) -> Floats:
        """Each cell's value, or NaN where it has none."""
        values = np.full(len(self), np.nan)
        for span, letters, lengths in self._chunks(PADDING):
            letters[letters == ord(",")] = ord(".")
            if (decimals := _short_decimals(letters, lengths)) is not None:
                values[span] = decimals
                continue
            filled = lengths > 0
            try:
                # Python reads 1_0 as ten, and a window cuts a long cell short.
                if (letters == ord("_")).any() or lengths.max() > PADDING:
                    raise ValueError
                values[span][filled] = letters.view(f"S{letters.shape[1]}")[filled, 0]
            except ValueError:
                values[span] = [to_number(text) for text in self[span].texts()]
        return values

    def finite_numbers(self) -> Floats:
        values = self.numbers()
        self.require(
            np.isfinite(values),
            "is not a finite number; write one such as 1234.5, with no units or thousands marks",
        )
        if doubt := self.doubtful_comma():
            raise self.error(*doubt)
        return values

    def weights(self) -> Floats | None:
        """An empty cell weighs 1. An unreadable one is NaN, which only a weighted run minds."""
        weights = self.numbers()
        if np.isnan(weights).all():
            return None
        weights[self.is_empty()] = 1
        if doubt := self.doubtful_comma():
            self.source.note(f"weights are left out: on line {self.line(doubt[0])}, {doubt[1]}")
            return None
        return weights

    def doubtful_comma(self) -> tuple[int, str] | None:
        """The first cell whose comma may group thousands rather than mark decimals, and why."""
        commas = np.flatnonzero(self.contain(","))
        if not len(commas):
            return None
        if self.contain(".").any():
            problem = "has a comma, and other numbers have a point"
        elif self.separator != ";" and all(_THOUSANDS.fullmatch(self.at(int(i))) for i in commas):
            problem = "may have a decimal comma or a thousands comma"
        else:
            return None
        first = int(commas[0])
        return first, f"{shown(self.at(first))} {problem}; write all numbers like 1234.5"

    def contain(self, letter: str) -> Array:
        found = np.zeros(len(self), bool)
        if letter.encode() in self.text:
            for span, letters, _ in self._chunks(PADDING):
                found[span][np.flatnonzero(letters == ord(letter)) // letters.shape[1]] = True
        return found

    def node_numbers(self, size: int) -> Array:
        """Positions from 0, for cells that count nodes from 1."""
        values, plain = self.integers()
        if not plain.all():
            numbers = self[~plain].numbers()
            values[~plain] = np.where((numbers % 1 == 0) & (abs(numbers) <= size), numbers, 0)
        self.require(
            (values >= 1) & (values <= size),
            f"is not a node number from 1 to {size:,}; correct it or the declared size",
        )
        values -= 1
        return values.astype(np.int32)

    def distinct(self) -> tuple[Array, Array]:
        """Number equal texts by first appearance: each text's first cell, each cell's number."""
        words = np.maximum((self.ends - self.starts + 7) // 8, 1)
        first_equal = np.empty(len(self), self.starts.dtype)
        # Cells are grouped by length, so that one long label does not widen all the others.
        for width in np.flatnonzero(np.bincount(words)):
            members = np.flatnonzero(words == width).astype(first_equal.dtype)
            first_equal[members] = members[_first_equal_rows(self[members]._words(int(width)))]
        is_first = first_equal == np.arange(len(self), dtype=first_equal.dtype)
        numbers = np.cumsum(is_first, dtype=first_equal.dtype) - 1
        return np.flatnonzero(is_first), numbers[first_equal]

    def _words(self, width: int) -> Array:
        words = np.empty((len(self), width), np.uint64)
        for start in range(0, len(self), _CHUNK):
            span = slice(start, start + _CHUNK)
            words[span] = self[span]._letters(8 * width).view(np.uint64)
        return words

    def _letters(self, width: int) -> Array:
        """One row of `width` bytes for each cell, filled up with zeros."""
        letters = _windows(self.text, self.starts, width)
        # Window i of this strip keeps the first `width − i` bytes.
        strip = b"\xff" * width + bytes(width)
        letters &= _windows(strip, np.maximum(width - (self.ends - self.starts), 0), width)
        return letters

    def _chunks(self, widest: int) -> Iterator[tuple[slice, Array, Array]]:
        for start in range(0, len(self), _CHUNK):
            span = slice(start, start + _CHUNK)
            lengths = self.ends[span] - self.starts[span]
            yield span, self[span]._letters(min(max(int(lengths.max()), 1), widest)), lengths


def _windows(text: bytes, starts: Array, width: int) -> Array:
    """The `width` bytes from each start. numpy copies one item much faster than a row of bytes."""
    items: Array = np.ndarray(len(text) - width + 1, f"V{width}", text, strides=(1,))
    return items[starts].view(np.uint8).reshape(-1, width)


def _short_decimals(letters: Array, lengths: Array) -> Floats | None:
    """The values, if all are like 12.5. Up to 15 digits, one division rounds them correctly."""
    if lengths.max() > 15:
        return None
    total = np.zeros(len(lengths))
    digits, points, decimals = np.zeros((3, len(lengths)), np.uint8)
    for letter in np.ascontiguousarray(letters.T):
        digit = letter - np.uint8(ord("0"))
        is_digit = digit < 10
        total *= np.uint8(9) * is_digit + np.uint8(1)
        total += digit * is_digit
        digits += is_digit
        decimals += is_digit * points
        points += letter == ord(".")
    if not ((digits > 0) & (points <= 1) & (digits + points == lengths)).all():
        return None
    return np.asarray(total / (10 ** np.arange(16, dtype=np.int64))[decimals])


def _first_equal_rows(words: Array) -> Array:
    """For each row, the first row that equals it."""
    # A hash above the row's number makes one integer, which sorts many times faster than text.
    keys = np.zeros(len(words), np.uint64)
    for column in words.T:
        keys ^= column
        keys ^= keys >> np.uint64(32)
        keys *= np.uint64(0x9E3779B97F4A7C15)
    row_bits = np.uint64(len(words).bit_length())
    keys >>= row_bits
    keys <<= row_bits
    keys |= np.arange(len(words), dtype=np.uint32)
    keys.sort()
    order = keys.astype(np.uint32) & np.uint32(2 ** int(row_bits) - 1)
    keys >>= row_bits
    starts = np.flatnonzero(starts_of_runs(keys))
    del keys
    first = np.empty_like(order)
    first[order] = np.repeat(order[starts], np.diff(starts, append=len(words)))

    # The few rows that only share a hash are sorted out by their text.
    differs = np.zeros(len(words), bool)
    for start in range(0, len(words), _CHUNK):
        span = slice(start, start + _CHUNK)
        differs[span] = (words.take(first[span], axis=0) != words[span]).any(axis=1)
    rows = np.flatnonzero(differs)
    _, firsts, groups = np.unique(words[rows], axis=0, return_index=True, return_inverse=True)
    first[rows] = rows[firsts[groups.ravel()]]
    return first
