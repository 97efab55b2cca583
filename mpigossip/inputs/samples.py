"""Labelled samples from a table, an .npz archive or LIBSVM text, and a split from a file."""

import io
import re

import numpy as np

from mpigossip.inputs.cells import (
    Table,
    are_whole,
    finite_numbers,
    header_of,
    holds_numbers,
    is_entry,
    is_number,
    require,
    row_texts,
    to_numbers,
    to_texts,
)
from mpigossip.inputs.columns import INDEX, count_up, fits
from mpigossip.inputs.matrices import load_arrays, only_array
from mpigossip.inputs.source import Source, shown
from mpigossip.inputs.table import read_table
from mpigossip.support.arrays import Array, Matrix
from mpigossip.support.errors import option
from mpigossip.support.quantities import words_of

# The names of a column of labels, which are what a model predicts, and of one that names the rows.
_LABEL = r"y|labels?|targets?|class|outcome|response"
_ROW_NAME = r"(row|sample)?_?(id|names?)"


def read_samples(source: Source, label: str | None, has_classes: bool) -> tuple[Matrix, Array]:
    """The features and the labels. `label` names a column or an array. Classes may be texts."""
    if source.is_numpy():
        return _from_archive(source, label)
    # A line of LIBSVM text has a label, perhaps a query's id, and then INDEX:VALUE.
    if source.search(rb"^[-+.,\deE]+[ \t]+(qid:\d+[ \t]+)?\d+:[-+.\d]"):
        return _from_libsvm(source, label)

    def is_header(row: list[str]) -> bool:
        return any(not is_number(name) and (name == label or fits(name, _LABEL)) for name in row)

    table = read_table(source, is_header)
    if not header_of(table) and table.shape[1] > 2 and count_up(row_texts(table, 0)):
        source.note("the first row is 0, 1, 2, …, so it is taken for a header")
        table = table[1:]
    header, labelled = header_of(table), _label_column(source, table, label)
    features = table.iloc[:, np.arange(table.shape[1]) != labelled]
    first = table.iloc[:, 0]
    if labelled and first.is_unique and header and fits(header[0], INDEX, _ROW_NAME):
        source.note("the first column names the rows, so it is no feature", harmless=True)
        features = features.iloc[:, 1:]
    elif labelled and _looks_like_ids(first):
        source.note(
            "the first column looks like an id, and is read as a feature; to leave it out, remove "
            "it, or call it `id` in a header"
        )
    if not features.shape[1]:
        raise source.error("the table has no column but the label; add a column for each feature")
    texts = features.select_dtypes(exclude=["number", "bool"])
    if words := [shown(name) for name, cells in texts.items() if not holds_numbers(cells)]:
        raise source.error(
            f"the column(s) {', '.join(words)} hold words; remove them, or encode them as numbers, "
            "as pandas.get_dummies does"
        )
    marks = [text for text in set(to_texts(texts)) if is_entry(text) and not is_number(text)]
    is_missing = table.isna() | table.isin(["?", *marks])
    if rows := is_missing.any(axis=1).sum():
        problem = f"means that a value is missing, as in {rows:,} row(s); fill or remove those"
        require(source, table, ~is_missing.to_numpy(), problem)
    labels = table.iloc[:, labelled]
    if has_classes and not np.isfinite(to_numbers(labels)).all():
        return finite_numbers(source, features), np.array(to_texts(labels))
    return finite_numbers(source, features), finite_numbers(source, labels)


def _looks_like_ids(cells: Table) -> bool:
    """Whole numbers that hardly repeat, and that are named as ids, or rise, or are all large."""
    numbers = to_numbers(cells)
    if not are_whole(numbers) or cells.nunique() < 0.8 * len(cells):
        return False
    is_named = fits(words_of(cells.name), r"\w+_(id|no|number)")
    return is_named or (len(cells) > 9 and (cells.is_monotonic_increasing or numbers.min() > 1e4))


def _label_column(source: Source, table: Table, label: str | None) -> int:
    """The column that `label` gives by its name or position, or else one that is named as such."""
    names, width = header_of(table), table.shape[1]
    if label is None:
        found = [column for column, name in enumerate(names) if fits(name, _LABEL)]
    else:
        found = [column for column, name in enumerate(names) if name == label]
        found = found or [i for i, name in enumerate(names) if name.lower() == label.lower()]
    if len(found) == 1:
        if label is None:
            source.note(f"the label is the column {shown(names[found[0]])}", harmless=True)
        return found[0]
    if label and re.fullmatch(r"-?\d{1,9}", label) and -width <= int(label) < width:
        return int(label) % int(width)
    fault = f"{len(found) or 'no'} columns are called {label!r}" if label else "no label is named"
    raise source.error(
        f"{fault}; give {option('label')} a column's position from 0 to {width - 1}, or its name "
        f"in the header {shown(', '.join(names))}"
    )


def _from_archive(source: Source, label: str | None) -> tuple[Matrix, Array]:
    arrays = load_arrays(source)
    vectors = [name for name, array in arrays.items() if array.ndim == 1]
    labels = [label] if label else [name for name in arrays if fits(name, _LABEL)] or vectors
    matrices = [name for name, array in arrays.items() if array.ndim == 2 and name not in labels]
    matrices = ["X"] if "X" in matrices else matrices
    if len(labels) != 1 or len(matrices) != 1 or labels[0] not in arrays:
        raise source.error(
            f"it holds the arrays {', '.join(list(arrays)[:10])}; save the features and the labels "
            f"with numpy.savez(FILE, X=X, y=y), or name the labels in {option('label')}"
        )
    return arrays[matrices[0]], arrays[labels[0]]


def _from_libsvm(source: Source, label: str | None) -> tuple[Matrix, Array]:
    if label is not None:
        raise source.error(f"each line of LIBSVM text opens with its label; omit {option('label')}")
    try:
        from sklearn.datasets import load_svmlight_file
    except ImportError:
        raise source.error(
            'LIBSVM text is read by scikit-learn; install it with pip install "mpigossip[libsvm]"'
        ) from None
    try:
        features, labels = load_svmlight_file(io.BytesIO(source.text))
    except (ValueError, OverflowError):
        # The library names no line, so each is tried alone.
        for line, text in enumerate(source.text.split(b"\n"), 1):
            with source.parsing_as("LIBSVM text: LABEL INDEX:VALUE …, with rising indices", line):
                load_svmlight_file(io.BytesIO(text))
        raise
    return features, labels


def read_split(source: Source) -> Array:
    """The node that holds each sample, from an .npy array or from a table's last column."""
    if source.is_numpy():
        return np.asarray(only_array(source))
    return finite_numbers(source, read_table(source).iloc[:, -1])
