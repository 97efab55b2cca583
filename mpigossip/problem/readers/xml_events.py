"""Stream an XML file's elements, refusing entities, which can expand without bound."""

from collections.abc import Callable
from dataclasses import dataclass, field
from xml.parsers import expat

from mpigossip.problem.readers.source import Source
from mpigossip.support.errors import option

DIRECTED: dict[str | None, bool] = {
    **dict.fromkeys(["directed", "true", "1"], True),
    **dict.fromkeys(["undirected", "mutual", "false", "0"], False),
}


@dataclass
class Element:
    tag: str  # without its namespace prefix
    attributes: dict[str, str]
    line: int
    pieces: list[str] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)  # what its children report to it

    def text(self) -> str:
        return "".join(self.pieces).strip()


def parse_xml(
    source: Source,
    root: str,
    on_start: Callable[[Element], None],
    on_end: Callable[[Element, Element], None],
) -> None:
    """Call `on_start` with each element, and `on_end` with each but the root, and its parent."""
    parser = expat.ParserCreate("utf-8")
    open_elements: list[Element] = []
    text = source.text.lstrip()
    blank_lines = source.line_at(len(source.text) - len(text)) - 1

    def start(name: str, attributes: dict[str, str]) -> None:
        line = parser.CurrentLineNumber + blank_lines
        element = Element(name.rpartition(":")[2], attributes, line)
        if not open_elements and element.tag != root:
            raise source.error(f"expected <{root}>, not <{name}>; change {option('format')}", line)
        open_elements.append(element)
        on_start(element)

    def end(_name: str) -> None:
        element = open_elements.pop()
        if open_elements:
            del open_elements[-1].pieces[1:]  # only text before the first child is of use
            on_end(element, open_elements[-1])

    def refuse_entity(*_details: object) -> None:
        raise source.error("it declares an XML entity, which is refused; remove the DOCTYPE")

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = lambda piece: open_elements[-1].pieces.append(piece)
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise source.error(
            f"this is not well-formed XML ({expat.ErrorString(error.code)}); "
            "correct it, or export the file again",
            error.lineno + blank_lines,
        ) from None
