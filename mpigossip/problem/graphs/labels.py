"""The stored form of the labels of nodes."""

import json
from collections.abc import Mapping

import numpy as np

from mpigossip.inputs.cells import widest_label
from mpigossip.support.arrays import Array


def pack_labels(name: str, labels: Array | None) -> dict[str, Array]:
    """Arrays that numpy stores without pickle: normally just `{name: labels}`.

    Labels far longer than the rest are cut short there, and end in "…". The array `name_long`
    then holds them in full, as a JSON object from position to label.
    """
    if labels is None:
        return {}
    if labels.dtype != object:
        return {name: labels}
    texts = labels.tolist()
    width = widest_label(texts)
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
