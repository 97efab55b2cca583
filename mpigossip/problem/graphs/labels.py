"""Arrays of text labels whose memory follows the text's real size, and their stored form."""

import json
from collections.abc import Mapping, Sequence

import numpy as np

from mpigossip.support.arrays import Array

# Padding labels to the longest one is always allowed up to this many characters in all.
_FREE_CHARACTERS = 4_000_000
_MOST_PADDING = 8


def text_labels(texts: Sequence[str]) -> Array:
    """A plain string array, or an array of Python strings if a few are far longer than the rest."""
    return np.array(texts, str if max(map(len, texts), default=0) <= _widest(texts) else object)


def pack_labels(name: str, labels: Array | None) -> dict[str, Array]:
    """Arrays that numpy stores without pickle: normally just `{name: labels}`.

    Labels far longer than the rest are cut short there, and end in "…". The array `name_long`
    then holds them in full, as a JSON object from position to label.
    """
    if labels is None or labels.dtype != object:
        return {} if labels is None else {name: labels}
    texts = labels.tolist()
    width = _widest(texts)
    long = {position: text for position, text in enumerate(texts) if len(text) > width}
    for position, text in long.items():
        texts[position] = text[: width - 1] + "…"
    return {name: np.array(texts, str), f"{name}_long": np.array(json.dumps(long))}


def unpack_labels(name: str, arrays: Mapping[str, Array]) -> Array | None:
    """The labels that `pack_labels` stored under `name`."""
    if f"{name}_long" not in arrays:
        return arrays.get(name)
    labels = arrays[name].astype(object)
    for position, text in json.loads(str(arrays[f"{name}_long"])).items():
        labels[int(position)] = text
    return labels


def _widest(texts: Sequence[str]) -> int:
    allowed = max(_FREE_CHARACTERS, _MOST_PADDING * sum(map(len, texts)))
    return max(allowed // max(len(texts), 1), 1)
