"""Reads labelled samples from a table, an .npz archive or LIBSVM text, and a split from a file."""

import io
import os
import re
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from mpigossip.problem.readers import headers
from mpigossip.problem.readers.cells import Cells, is_number
from mpigossip.problem.readers.npy_array import is_npy, load_npy
from mpigossip.problem.readers.source import Source, reading, shown
from mpigossip.problem.readers.table import Table, read_table
from mpigossip.support.arrays import Array, Matrix
from mpigossip.support.errors import option

_LABEL = re.compile(r"y|labels?|targets?|class|outcome|response")
_ROW_NAMES = re.compile(r"|index|unnamed_0|(?:row|sample)?_?(?:id|names?)")
_LIBSVM_LINE = re.compile(rb"^[-+.,\deE]+[ \t]+(?:qid:\d+[ \t]+)?\d+:[-+.\d]", re.MULTILINE)
_SPARSE_MEMBERS = {"data", "indices", "indptr", "row", "col", "offsets", "format", "shape"}


@dataclass(frozen=True, eq=False)
class Dataset:
    features: Matrix
    labels: Array
    notes: list[str]


def read_dataset(
    path: str | os.PathLike[str], label: str | int | None, encoding: str | None, has_classes: bool
) -> Dataset:
    """`label` names a column or an array. If the samples have classes, those may be texts."""
    name = None if label is None else str(label)
    with reading(path):
        source = Source(path, encoding)
        if source.data.startswith(b"PK\x03\x04"):
            return _from_archive(source, name)
        if is_npy(source):
            raise source.error("this is one array; save both with numpy.savez(FILE, X=X, y=y)")
        if _LIBSVM_LINE.search(source.text[: 1 << 16]):
            return _from_libsvm(source, name)
        return _from_table(read_table(source), name, has_classes)


def read_split(path: str | os.PathLike[str], encoding: str | None) -> Array:
    """Each sample's node, from an .npy array or from a table's last column."""
    with reading(path):
        source = Source(path, encoding)
        if is_npy(source):
            return load_npy(source)
        _, rows = _header_and_rows(read_table(source), None)
        return rows.columns(rows.usual_width() - 1).finite_numbers()


def _from_libsvm(source: Source, label: str | None) -> Dataset:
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
    except (ValueError, OverflowError) as error:
        raise source.error(
            f"cannot be read as LIBSVM text ({error}); write each line as LABEL INDEX:VALUE …, "
            "with rising indices"
        ) from None
    return Dataset(features, labels, source.notes)


def _from_archive(source: Source, label: str | None) -> Dataset:
    """It holds the labels, and one matrix: an array, or the parts that `save_npz` writes."""
    source.open_zip()
    with source.parsing_as("an .npz archive"), np.load(io.BytesIO(source.data)) as archive:
        try:
            arrays = dict(archive)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise source.error(
                "it holds pickled Python objects, which are never loaded; save plain numbers or "
                "texts, and a sparse matrix as the arrays data, indices, indptr and shape"
            ) from None
        listed = ", ".join(list(arrays)[:10])
        matrices = []
        if "format" in arrays:
            matrices = [scipy.sparse.load_npz(io.BytesIO(source.data))]
        elif {"data", "indices", "indptr", "shape"} <= arrays.keys():
            parts = arrays["data"], arrays["indices"], arrays["indptr"]
            matrices = [scipy.sparse.csr_array(parts, tuple(arrays["shape"]))]
    others = [name for name in arrays if not (matrices and name in _SPARSE_MEMBERS)]
    if label is None:
        vectors = [name for name in others if arrays[name].ndim == 1]
        named = [name for name in others if headers.fits(name, _LABEL)] or vectors
        label = named[0] if len(named) == 1 else None
    others = [name for name in others if name != label and arrays[name].ndim == 2]
    matrices += [arrays[name] for name in (["X"] if "X" in others else others)]
    if label not in arrays or len(matrices) != 1:
        raise source.error(
            f"it holds the arrays {listed}; save the features as X, and the labels as y or under "
            f"the name in {option('label')}"
        )
    return Dataset(matrices[0], arrays[label], source.notes)


def _from_table(table: Table, label: str | None, has_classes: bool) -> Dataset:
    header, rows = _header_and_rows(table, label)
    source, width = table.source, len(header) if header else rows.usual_width()
    rows.require(
        rows.widths == width,
        f"does not have the table's {width} cells; give every sample a label and all its features",
    )
    place = _label_column(source, header, width, label)
    columns = [column for column in range(width) if column != place]
    if header and place and headers.fits(header[0], _ROW_NAMES) and rows.columns(0).are_distinct():
        source.note("the first column names the rows, so it is no feature", harmless=True)
        columns.remove(0)
    if not columns:
        raise source.error("the table has no column but the label; add a column for each feature")
    for column in columns:
        if header and not rows.columns(column).are_numbers():
            raise source.error(
                f"the column {shown(header[column])} does not hold numbers; remove it, or encode "
                "it as numbers, as pandas.get_dummies does"
            )
    features = rows.columns(*columns).finite_numbers().reshape(len(rows), len(columns))
    return Dataset(features, _labels(rows.columns(place), has_classes), source.notes)


def _header_and_rows(table: Table, label: str | None) -> tuple[list[str] | None, Table]:
    width = table.usual_width()

    def is_data(row: list[str]) -> bool:
        names_label = label in row and not is_number(label or "")
        return 2 * sum(map(is_number, row)) >= width and not names_label

    start = headers.first_row_that(table, is_data)
    if start is None:
        raise table.error(0, "no row of numbers follows; give a row of numbers for each sample")
    if start == 0 and width > 2 and headers.is_numbering(table.row(0)):
        table.source.note("the first row is 0, 1, 2, …, so it is taken for a header")
        start = 1
    titles, header, rows = headers.split_heading(table, start)
    headers.note_titles(titles)
    return header, rows


def _label_column(source: Source, header: list[str] | None, width: int, label: str | None) -> int:
    names = header or []
    if label is None:
        found = [place for place, name in enumerate(names) if headers.fits(name, _LABEL)]
    else:
        found = [place for place, name in enumerate(names) if name == label]
        found = found or [p for p, name in enumerate(names) if name.lower() == label.lower()]
    if len(found) == 1:
        if label is None:
            source.note(f"the label is the column {shown(names[found[0]])}", harmless=True)
        return found[0]
    if label and re.fullmatch(r"-?\d{1,9}", label) and -width <= int(label) < width:
        return int(label) % width
    fault = (
        f"{len(found) or 'no'} columns are called {shown(label)}" if label else "no label is named"
    )
    choices = f"one of {shown(', '.join(names))}, or " if names else ""
    raise source.error(
        f"{fault}; give {option('label')} {choices}a column's position, from 0 to {width - 1}"
    )


def _labels(cells: Cells, has_classes: bool) -> Array:
    if not has_classes or np.isfinite(cells.numbers()).all():
        return cells.finite_numbers()
    cells.require(~cells.is_empty(), "is no label; give every sample one")
    firsts, classes = cells.distinct()
    return np.asarray(np.array(cells[firsts].texts())[classes])
