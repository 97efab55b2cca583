"""Parse JSON, with the line of any fault."""

import json
import re
from typing import Any

from mpigossip.problem.readers.nodes import first_repeat
from mpigossip.problem.readers.source import Source, shown

_COMMENT_LINE = re.compile(rb"^[ \t]*(?://|```).*", re.MULTILINE)
_OPENING = re.compile(rb'(?:\s|(?://|```).*\n)*(?:\{\s*["}]|\[\s*(?:[-\d\[{"\]]|NaN|Inf|null))')


def is_json(source: Source) -> bool:
    if source.suffix == ".json" and re.match(rb"\s*[\[{]", source.text):
        return True
    return _OPENING.match(source.text[:4096]) is not None


def load_json(source: Source) -> Any:
    def without_repeats(items: list[tuple[str, object]]) -> dict[str, object]:
        mapping = dict(items)
        if len(mapping) < len(items):
            key = items[first_repeat(key for key, _ in items) or 0][0]
            raise source.error(f"the key {shown(key)} is repeated; keep one")
        return mapping

    with source.parsing_as("JSON"):
        try:
            return json.loads(
                _COMMENT_LINE.sub(b"", source.text), object_pairs_hook=without_repeats
            )
        except json.JSONDecodeError as error:
            raise source.error(
                f"this is not valid JSON ({error.msg}, column {error.colno}); correct it",
                error.lineno,
            ) from None
