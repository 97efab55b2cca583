"""A sparse matrix from scipy.sparse.save_npz, or a lone array from numpy.savez."""

import io

import scipy.sparse

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers import matrices
from mpigossip.problem.readers.formats import npy
from mpigossip.problem.readers.source import Source


def read(source: Source) -> Graph:
    archive = source.open_zip()
    names = [name.removesuffix(".npy") for name in archive.namelist()]
    if len(names) == 1:
        with source.parsing_as("an .npz archive"):
            source.data = archive.read(archive.namelist()[0])
        return npy.read(source)
    if "format" not in names:
        raise source.error(
            f"it holds the arrays {', '.join(names[:10])}, not a sparse matrix; write it with "
            "scipy.sparse.save_npz, or save one array with numpy.save"
        )
    with source.parsing_as("a scipy sparse matrix"):
        matrix = scipy.sparse.load_npz(io.BytesIO(source.data))
    return matrices.from_sparse(source, matrix)
