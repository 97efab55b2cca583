"""GML. networkx's reader refuses the repeated labels, parallel edges and accents of real files."""

import html
import re
from collections.abc import Iterator

from mpigossip.problem.graphs.graph import Graph
from mpigossip.problem.readers.nodes import Declarations, Records
from mpigossip.problem.readers.source import Source, shown
from mpigossip.support.errors import option

_TOKEN = re.compile(r'#[^\n]*|"(?:[^"\\]|\\"(?![ \t]*[\]\n])|\\)*"|[\[\]\n"]|[^\s\[\]"]+')
_GRAPH = re.compile(r'^[ \t]*(?:\w+ +"[^"\n]*" +)*(graph\s*\[)', re.IGNORECASE | re.MULTILINE)
_ENTITY = re.compile(r"&#?\w+;")


def read(source: Source, kept: Records | None = None) -> Graph:
    declared = Declarations(source)
    # The keys come in lower case, and MBps is not Mbps.
    keys = re.findall(r"\w+B\w+", source.text.decode()) if kept else []
    spellings = {key.lower(): key for key in keys}
    for kind, fields, line in _records(source):
        if kind == "node":
            name = fields.get("label") or fields.get("name")
            declared.add_node(fields.get("id"), name, line)
            if kept:
                kept.nodes[fields["id"]] = fields
        elif kind == "edge":
            weight = fields.get("weight", fields.get("value"))
            declared.add_edge(fields.get("source"), fields.get("target"), weight, line)
            declared.add_attributes(fields)
            if kept:
                kept.add_edge(fields, spellings, line)
        elif kind == "graph":
            declared.directed = fields.get("directed") == "1"
    return declared.graph(prefer_names=True)


def _records(source: Source) -> Iterator[tuple[str, dict[str, str], int]]:
    """The first graph and the lists directly in it: key, plain fields and line of each."""
    text = source.text.decode()
    start = _GRAPH.search(text)
    if start is None:
        raise source.error(
            f"a GML file has a list `graph [ … ]`; add it or change {option('format')}"
        )
    line = text.count("\n", 0, start.start(1)) + 1
    open_lists: list[tuple[str, dict[str, str], int]] = []
    key = None
    for match in _TOKEN.finditer(text, start.start(1)):
        token = match[0]
        line += token.count("\n")
        if token[0] in "#\n":
            continue
        if key is None and token == "]":
            record = open_lists.pop()
            if len(open_lists) <= 1:
                yield record
            if not open_lists:
                _check_rest(source, text[match.end() :], line)
                return
        elif key is None and token[0] not in '["':
            key = token.lower()
        elif key is None or token in ("]", '"'):
            raise source.error(
                f"{shown(token)} is out of place; GML has `key value` pairs, so look for a "
                "missing value or quote on or above this line",
                line,
            )
        else:
            if token == "[":
                open_lists.append((key, {}, line))
            else:
                open_lists[-1][1].setdefault(key, _unquoted(token))
            key = None
    raise source.error("a `[` is never closed; the file may be cut short", open_lists[-1][2])


def _check_rest(source: Source, rest: str, line: int) -> None:
    if _GRAPH.search(rest):
        source.note("only the first of the file's graphs is read")
    elif re.search(r"^\s*(?:node|edge)\s*\[", rest, re.MULTILINE):
        raise source.error("the graph ends here, but nodes or edges follow; remove a `]`", line)


def _unquoted(token: str) -> str:
    if token[0] != '"':
        return token
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), token[1:-1])
