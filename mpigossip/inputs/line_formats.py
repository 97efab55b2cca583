"""Formats that have a few lines of counts, and then lines of node numbers or of neighbours."""

import re

import numpy as np

from mpigossip.inputs.cells import (
    Table,
    are_distinct,
    finite_numbers,
    is_blank,
    label_array,
    number_nodes,
    require,
    to_numbers,
)
from mpigossip.inputs.listing import Listing, to_weights
from mpigossip.inputs.matrices import from_entries
from mpigossip.inputs.source import Source
from mpigossip.inputs.table import find_separator, read_cells, read_words, without_comments
from mpigossip.support.arrays import Array
from mpigossip.support.errors import InputError
from mpigossip.support.memory import require_graph_fits

ATTRIBUTES = rb"[ \t,;]\{(?:'.*)?\}[ \t]*$"  # the dict that networkx writes after an edge
_TUPLE = rb"\([^()\n]*,[^()\n]*\)"  # a node such as (0, 1)
# The start of a line `node: neighbours`. With no space after it, a colon may be part of a name,
# unless only numbers are around it.
_COLON = rb"(?m)^([^\s#%/:,;]+ ?(?=:(?!\S))|\d+(?=:[\d, ]+$)):"
# `nodes edges [fmt [ncon]]`. The three digits of fmt say whether there are sizes of nodes, weights
# of nodes and weights of edges. ncon is the number of weights that each node has.
_METIS_HEADER = rb"\s*(\d{1,30})[ \t]+(\d{1,30})(?:[ \t]+0?([01]{1,3})(?:[ \t]+(\d+))?)?[ \t]*$"


def _declaration(source: Source, text: bytes, pattern: bytes, wanted: str) -> re.Match[bytes]:
    """Finds the line that declares the counts, and checks that so many nodes fit in memory.

    The pattern's first group is the number of nodes. `wanted` shows the line in the error.
    """
    found = re.search(b"(?im)" + pattern, text)
    if not found:
        raise source.error(f"expected the line `{wanted}`; add it, or name another format")
    require_graph_fits(int(found[1]), 0, source.name)
    return found


def _line_at(found: re.Match[bytes]) -> int:
    """The number of the line on which the match ends."""
    return found.string.count(b"\n", 0, found.end()) + 1


def _rows(source: Source, text: bytes, first_line: int, width: int) -> Table:
    return read_cells(source, text, first_line).reindex(columns=range(width))


def _require_count(source: Source, line: re.Match[bytes], declared: int, *counts: int) -> None:
    """Refuses a file whose `declared` number of edges is none of the `counts` that it may mean."""
    if declared not in counts:
        raise source.error(
            f"it declares {declared:,} edges or entries, but has {counts[0]:,}; it may be cut "
            "short, so fetch it again or correct the count",
            _line_at(line),
        )


def _positions(source: Source, cells: Table, size: int) -> Array:
    """The positions from 0 of the nodes that these cells count from 1."""
    numbers = to_numbers(cells)
    is_node = (numbers >= 1) & (numbers <= size) & (numbers == numbers.round())
    problem = f"is not a node number from 1 to {size:,}; correct it or the declared size"
    require(source, cells, is_node, problem)
    return numbers.astype(np.int32) - 1


def read_mtx(source: Source) -> Listing:
    """Reads Matrix Market.

    scipy refuses the one-% banners, stray comments and extra columns of public collections.
    """
    banner = source.search(rb"%+ ?MatrixMarket.*")
    kind = banner[0].lower() if banner else b""
    text = without_comments(source.text)
    counts = _declaration(
        source, text, rb"^[ \t]*(\d+)[ \t]+(\d+)[ \t]*(\d*)[ \t]*$", "rows columns entries"
    )
    size, other, declared = (int(count or 0) for count in counts.groups())
    if size != other:
        raise source.error(f"the matrix is {size}×{other}, and must be square", _line_at(counts))
    rows = _rows(source, text[counts.end() :], _line_at(counts), 4)
    is_array, is_symmetric = b"array" in kind, bool(re.search(b"symmetric|hermitian", kind))
    if is_array:  # column by column, and a symmetric one from the diagonal down
        # A skew-symmetric matrix leaves its diagonal out.
        skipped = b"skew" in kind
        declared = size * (size + 1 - 2 * skipped) // 2 if is_symmetric else size * size
    _require_count(source, counts, declared, len(rows))
    if is_array:
        pairs = np.column_stack(np.triu_indices(size, skipped if is_symmetric else -size)[::-1])
    else:
        pairs, rows = _positions(source, rows[[0, 1]], size), rows[[2, 3]]
    listing = Listing(size, pairs, form="matrix")
    cells = rows.iloc[:, : 2 if b"complex" in kind else 1]
    if b"pattern" not in kind and not is_blank(cells).all():
        numbers = to_numbers(cells)
        is_read = ~np.isnan(numbers) | cells.isin(["nan", "NaN"]).to_numpy()
        require(source, cells, is_read, "is not a number; give every entry its value")
        entries = np.hypot(*numbers.T) if b"complex" in kind else numbers[:, 0]
        is_kept = entries != 0 if is_array else slice(None)
        listing = from_entries(source, size, pairs[is_kept], entries[is_kept])
    listing.directed = not is_symmetric
    return listing


def read_dimacs(source: Source) -> Listing:
    """`p kind nodes edges`, then `e u v` or `a u v weight`. PACE leaves the letter out."""
    # The lines that start with c, n, d, v or x hold comments or other data than edges.
    text = without_comments(re.sub(rb"(?i)\n[ \t]*[cndvx].*", b"\n", b"\n" + source.text)[1:])
    pattern = rb"^[ \t]*p[ \t]+(?!w?cnf|sat|hs)\w+[ \t]+(\d+)[ \t]+(\d+)[ \t]*$"
    problem = _declaration(source, text, pattern, "p edge NODES EDGES")
    size, declared = map(int, problem.groups())
    rows = _rows(source, text[problem.end() :], _line_at(problem), 6)
    is_arc = rows[0].isin(["a", "A"]).to_numpy()
    has_letter = is_arc | rows[0].isin(["e", "E"]).to_numpy()
    if has_letter.any():
        require(source, rows, has_letter, "is not an edge such as `e 1 2`; correct it")
        rows = rows.iloc[:, 1:]
    pairs = _positions(source, rows.iloc[:, :2], size)
    if declared not in (len(pairs), 2 * len(pairs)):  # either may count both directions
        _require_count(source, problem, declared, len(pairs), _count_edges(pairs))
    # An arc of a minimum-cost problem is `a u v low capacity cost`.
    weights = to_weights(source, rows.iloc[:, 3 if b"min" in problem[0] else 2])
    return Listing(size, pairs, None, weights, is_arc)


def _count_edges(pairs: Array) -> int:
    """The number of distinct edges, without regard to direction, and without loops."""
    return len(np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0))


def read_tntp(source: Source) -> Listing:
    """A road network: lines `<KEY> value`, and then a one-way link on each line."""
    pattern = rb"<NUMBER OF NODES>\s*(\d+)[\s\S]*?LINKS>\s*(\d+)"
    counts = _declaration(source, source.text, pattern, "<NUMBER OF NODES> of the _net file")
    size, declared = map(int, counts.groups())
    rows = _rows(source, without_comments(re.sub(rb"(?m)^[ \t]*[<~].*|;", b"", source.text)), 1, 2)
    _require_count(source, counts, declared, len(rows))
    return Listing(size, _positions(source, rows, size), directed=True)


def read_pajek(source: Source) -> Listing:
    """`*Vertices`, and then sections of edges. networkx refuses lists and missing vertices."""
    text = without_comments(source.text)
    # A project file has other data too, with `*Vertices` lines of their own.
    others = rb"(?i)\*(partition|vector|permutation|cluster|hierarchy)\b[^*]*\*vertices[^*]*"
    text = re.sub(others, lambda data: b"\n" * data[0].count(b"\n"), text)
    counts = _declaration(source, text, rb"^[ \t]*\*vertices[ \t]+(\d+)[ \t]*(\d*)", "*Vertices N")
    # A two-mode network is bipartite, and its second count is that of the first side's nodes.
    size, first_mode = int(counts[1]), int(counts[2] or 0)
    vertices, *sections = re.split(rb"\n[ \t]*\*(\w+).*", text[counts.end() :])
    line = _line_at(counts) + vertices.count(b"\n")
    pairs, weights, directed = [np.empty((0, 2), np.int32)], [], []
    for keyword, body in zip(map(bytes.lower, sections[::2]), sections[1::2], strict=True):
        line += 1
        entries, is_directed = None, keyword.startswith(b"arcs")
        if keyword in (b"edges", b"arcs"):
            # `2:3 4` is an edge of the second relation.
            rows = _rows(source, re.sub(rb"\n[ \t]*\d+ ?:", b"\n", body), line, 3)
            ends = _positions(source, rows[[0, 1]], size)
            # Drawing options may follow an edge that has no weight.
            entries = to_weights(source, to_numbers(rows[2]))
        elif keyword in (b"edgeslist", b"arcslist"):
            words = read_words(source, body, " \t-", line)  # a minus may stand before an id
            ends = _owners_and_neighbours(words, _positions(source, words, size))
        elif keyword == b"matrix":
            # With two modes, the rows are the nodes of the first, and the columns the others.
            numbers = finite_numbers(source, read_words(source, body, first_line=line))
            with source.parsing_as("a Pajek matrix"):
                matrix = numbers.reshape(first_mode or size, size - first_mode)
            is_symmetric = not first_mode and np.array_equal(matrix, matrix.T)
            matrix = np.triu(matrix) if is_symmetric else matrix
            ends, entries = np.argwhere(matrix) + np.array([0, first_mode]), matrix[matrix != 0]
            is_directed = not (first_mode or is_symmetric)
        elif keyword in (b"network", b"vertices"):
            source.note(f"only the first network is read; another starts on line {line}")
            break
        else:
            raise source.error(f"*{keyword.decode()} is not a known section; correct it", line)
        pairs.append(ends)
        weights.append(np.full(len(ends), np.nan) if entries is None else entries)
        directed += [is_directed] * len(ends)
        line += body.count(b"\n")
    all_weights = to_weights(source, np.concatenate([[], *weights]))
    labels = _pajek_labels(source, vertices.decode(), size)
    return Listing(size, np.concatenate(pairs), labels, all_weights, np.array(directed, bool))


def _pajek_labels(source: Source, vertices: str, size: int) -> Array | None:
    """The labels in the lines `NUMBER LABEL`, or None if there are none or they repeat."""
    found = re.findall(r'\n[ \t]*(\S+)[ \t]*(?:"(.*?)"(?!\S)|(\S*))', vertices)
    given = {number: quoted or bare for number, quoted, bare in found}
    if not given:
        return None
    names = [given.pop(str(node), "") or str(node) for node in range(1, size + 1)]
    if given or not are_distinct([number for number, _, _ in found]):
        raise source.error(f"the vertices need numbers from 1 to {size:,}, once each; correct them")
    if are_distinct(names):
        return label_array(source, names)
    source.note("labels are repeated, so nodes go by their numbers", harmless=True)
    return None


def _owners_and_neighbours(words: Table, positions: Array) -> Array:
    """Pairs the first node of each line with the others."""
    is_first = ~words.index.duplicated()
    owners = positions[is_first][np.cumsum(is_first) - 1]
    return np.column_stack([owners[~is_first], positions[~is_first]])


def with_quoted_tuples(source: Source) -> bytes:
    """networkx writes a grid's node as (0, 1), with no quotes around the space and the comma."""
    has_tuples = source.search(rb"^%b[ \t,;]%b" % (_TUPLE, _TUPLE))
    return re.sub(_TUPLE, rb'"\g<0>"', source.text) if has_tuples else source.text


def read_adjlist(source: Source) -> Listing:
    """A node, and then its neighbours, on each line."""
    if attributes := source.search(ATTRIBUTES):
        raise source.error(
            "edge attributes have no place in an adjacency list; save the graph with "
            "networkx's write_edgelist or write_adjlist, not write_multiline_adjlist",
            _line_at(attributes),
        )
    text = without_comments(with_quoted_tuples(source))
    if _has_colons(source):
        text, gaps = re.sub(_COLON, rb"\1 ", text), " \t,[]"
    else:
        gaps = find_separator(b"\n".join(re.findall(rb".*\S[ \t,;|]\S.*", text[: 1 << 16])))
    # Lines of words above lines that hold only integer ids are titles.
    if titles := re.fullmatch(rb"(\s*(?:[^\d\s].*\s+){1,6})\d[\d\s,;|]+", text):
        source.titles = tuple(titles[1].decode().strip().split("\n"))
        text = text[titles.end(1) :]
    words = read_words(source, text, gaps + "\t")
    labels, positions = number_nodes(source, words.to_numpy())
    return Listing(len(labels), _owners_and_neighbours(words, positions), labels)


def _has_colons(source: Source) -> bool:
    """Whether the last lines, which are no titles, are of the form `node: neighbours`."""
    lines = source.text[-65536:].rstrip().splitlines()[-2:]
    return len(lines) == 2 and all(re.match(_COLON, line) for line in lines)


def read_metis(source: Source) -> Listing:
    """Line i below the header lists the neighbours of node i, and is blank if it has none."""
    text = without_comments(source.text)
    header = _declaration(source, text, rb"\A" + _METIS_HEADER, "nodes edges [fmt [ncon]]")
    size, declared, first_line = int(header[1]), int(header[2]), _line_at(header)
    has_sizes, has_node_weights, has_weights = (d == ord("1") for d in (header[3] or b"").zfill(3))
    # A line has `skipped` numbers about its own node, and then `step` numbers for each neighbour.
    skipped, step = has_sizes + has_node_weights * int(header[4] or 1), 1 + has_weights
    words = read_words(source, text[header.end() :], first_line=first_line)
    lines = source.text.split(b"\n")[first_line:]
    # A blank line is a node, unless there are enough without the blank ones.
    is_node = np.isin(np.arange(len(lines)), words.index - first_line - 1)
    if is_node.sum() != size:
        is_node = np.array([not line.lstrip().startswith((b"%", b"#")) for line in lines], bool)
    if is_node.sum() < size:
        raise source.error(
            f"the METIS header declares {size:,} nodes; is it cut short?", first_line
        )
    owners = np.cumsum(is_node)[words.index - first_line - 1] - 1
    require(source, words, owners < size, f"is past the {size:,} nodes of the METIS header")
    # Each word's place in its line, counted from the first neighbour.
    places = np.arange(len(words)) - np.searchsorted(owners, owners) - skipped
    is_neighbour = (places >= 0) & (places % step == 0)
    if np.count_nonzero(places >= 0) != step * np.count_nonzero(is_neighbour):
        raise source.error("a neighbour lacks the weight that the METIS header promises; add it")
    neighbours = words[is_neighbour]
    pairs = np.column_stack([owners[is_neighbour], _positions(source, neighbours, size)])
    problem = "is listed as a neighbour, but does not list this line's node in turn; METIS stores "
    problem += "each edge at both ends, so look for a lost or extra line"
    require(source, neighbours, _is_mutual(pairs), problem)
    once = pairs[:, 0] <= pairs[:, 1]
    if declared not in (once.sum(), len(pairs)):
        _require_count(source, header, declared, _count_edges(pairs), len(pairs) // 2)
    weights = to_weights(source, words[np.roll(is_neighbour, 1)][once]) if has_weights else None
    return Listing(size, pairs[once], None, weights, directed=False)


def _is_mutual(pairs: Array) -> Array | bool:
    """Whether each pair is also there the other way round."""
    # Each pair becomes one integer, in either order.
    forward, backward = pairs @ (1 << 31, 1), pairs @ (1, 1 << 31)
    return np.array_equal(np.sort(forward), np.sort(backward)) or np.isin(forward, backward)


def unmarked_lists(source: Source) -> Listing | None:
    """Reads lists of neighbours if the text shows that it holds such, and otherwise gives None.

    Colons show it, and so does a METIS header whose counts fit, which hardly happens by chance.
    Lists that lack their own node, and are not METIS, are refused.
    """
    if _has_colons(source):
        return read_adjlist(source)
    top = without_comments(source.text[: 1 << 16]).strip()
    if not re.fullmatch(rb"\d[\d\s.]*", top):
        return None
    first, *rows = [row.split() for row in top.split(b"\n") if row]
    # Under a count of the nodes or not, line i may list the neighbours of node i, counted from 0.
    has_count = len(first) < 3 and first[0] == b"%d" % len(rows)
    lists = rows if has_count else [first, *rows]
    # If line i lists node i's neighbours, these arcs are symmetric once `base`, the first node's
    # number, is allowed for.
    arcs = {
        (node, float(other)) for node, row in enumerate(lists) for other in row if other.isdigit()
    }
    base = min((other for _, other in arcs), default=0)
    is_ragged = len({len(row) for row in [first, *rows]}) > 1
    # An error from reading it as METIS is kept only if the file can hardly be an edge list.
    fault = None
    if header := re.match(b"(?m)" + _METIS_HEADER, top):
        size, edges, lines = int(header[1]), int(header[2]), source.text.count(b"\n")
        is_named = source.has_suffix("graph|metis|chaco")
        try:
            if is_named or (edges and 1 < size <= lines < 2 * size + 99):
                return read_metis(source)
        except InputError as error:
            # An edge list may have that suffix too.
            widths = {len(row) for row in rows}
            is_wide = is_ragged and max(widths, default=0) > 3 and b"." not in top
            is_cut = len(rows) < min(size, edges)
            if is_wide or (is_named and (is_cut or widths not in ({2}, {3}))):
                fault = error
    if is_ragged and len(lists) > 3 and arcs and arcs == {(j - base, i + base) for i, j in arcs}:
        raise source.error(
            f"this line lists the neighbours of node {base:g}, and the next those of the next; "
            f"keep only those lines, and start each with its node, as `{base:g}: …`",
            1 + has_count,
        )
    if fault:
        raise fault
    return None
