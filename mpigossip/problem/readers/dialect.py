"""Find how a table's text is punctuated: comments, separator and quotes."""

import re

from mpigossip.problem.readers.cells import is_number

WHITESPACE, COMMA_OR_SPACE = " ", ", "
# A semicolon outranks a comma, which is then a decimal mark.
_SEPARATORS = "\t;,|"
_COMMENT_MARKS = (b"#", b"%", b"/", b"`")
_SAMPLE_BYTES = 1 << 16
# A spreadsheet's error cell, such as #N/A, is bad data and no comment.
_COMMENT = re.compile(
    rb"\n[ \t]*(?:#(?!N/A|NV\b|(?:DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)|%|//|```)[^\n]*"
)
_COMMENT_AFTER_NUMBERS = re.compile(rb'^([-+.,;\deE \t]*\d)[ \t]+[#%][^\n"]*$', re.MULTILINE)
_TUPLE = rb"\([^()\n]*,[^()\n]*\)"
_EXCEL_HINT = re.compile(rb'"?sep=([\t -~])"?[,;\t]*(?=\n)', re.IGNORECASE)


def without_comments(text: bytes, first_line: int, *, quoted: bool) -> tuple[bytes, dict[int, str]]:
    """The text with its comment lines left blank, and those lines by number.

    If cells may be `quoted`, a line inside a quoted cell is no comment.
    """
    comments: dict[int, str] = {}
    if not any(mark in text for mark in _COMMENT_MARKS):
        return text, comments
    text = b"\n" + text
    line, counted, in_quotes = first_line - 1, 0, False

    def blank(comment: re.Match[bytes]) -> bytes:
        nonlocal line, counted, in_quotes
        in_quotes ^= quoted and text.count(b'"', counted, comment.start()) % 2 == 1
        line += text.count(b"\n", counted, comment.start())
        counted = comment.start()
        if in_quotes:
            return comment[0]
        line, counted = line + 1, comment.end()
        comments[line] = comment[0].decode().strip()
        return b"\n"

    # Comments mostly stand at the top, and the search stops at the last line that may be one.
    stop = text.find(b"\n", max(text.rfind(mark) for mark in _COMMENT_MARKS))
    stop = len(text) if stop < 0 else stop
    text = _COMMENT.sub(blank, text[:stop])[1:] + memoryview(text)[stop:]
    if any(mark in text and re.search(rb"%b(?<=[ \t].)" % mark, text) for mark in (b"#", b"%")):
        text = _COMMENT_AFTER_NUMBERS.sub(rb"\1", text)
    return text, comments


def without_excel_hint(text: bytes) -> tuple[bytes, str | None]:
    hint = _EXCEL_HINT.match(text)
    return (text[hint.end() :], hint[1].decode()) if hint else (text, None)


def find_quote(text: bytes) -> str:
    quoted_cell = rb"^'[^'\n]+'[ \t,;|]"
    if b'"' not in text and re.search(quoted_cell, text[:_SAMPLE_BYTES], re.MULTILINE):
        return "'"
    return '"'


def quote_tuples(text: bytes) -> bytes:
    """networkx writes a grid's node as (0, 1), with no quotes around the space and the comma."""
    if re.search(rb"^%b[ \t,;]%b" % (_TUPLE, _TUPLE), text[:4096], re.MULTILINE):
        return re.sub(_TUPLE, rb'"\g<0>"', text)
    return text


def last_line(text: bytes) -> bytes:
    """Or its end, if it is long. Unlike the first line, it is no title or header."""
    return text[-4096:].rstrip().rpartition(b"\n")[2]


def truths_as_bits(text: bytes) -> bytes:
    """A matrix of True and False, as pandas and R write one, with 1 and 0 in their place."""
    if not re.fullmatch(rb"(?i)[^\t;,]*?(?:[ \t;,](?:true|false)){2,}", last_line(text)):
        return text
    return re.sub(rb"(?i)\bfalse\b", b"0", re.sub(rb"(?i)\btrue\b", b"1", text))


def find_separators(text: bytes, quote: str, *, ragged: bool = False) -> list[str]:
    """The likeliest separator, then the others that occur in most lines.

    If rows may be `ragged`, a line of one word says nothing about the separator.
    """
    lines = _sample_lines(text, quote)
    if ragged:
        lines = [line for line in lines if not set(line).isdisjoint(WHITESPACE + _SEPARATORS)]
    # Titles come first, so the later lines have more say.
    later = lines[len(lines) // 2 :]
    found = [mark for mark in _SEPARATORS if later and all(mark in line for line in later)]
    half = max(len(lines), 1) / 2
    found += [mark for mark in _SEPARATORS if sum(mark in line for line in lines) >= half]
    # A mark that the header lacks, and whose count varies, is rather a part of some cells.
    if found and found[0] not in lines[0] and len({line.count(found[0]) for line in later}) > 1:
        steady = [m for m in found if {line.count(m) for line in lines} == {lines[0].count(m)}]
        found = [mark for mark in steady if lines[0].count(mark) > 1] + found
    if _spaces_separate(lines) or not found:
        found = [WHITESPACE]
    if all(re.search(r"[^\s,;|] +[^\s,;|]", line) for line in later):
        found += [WHITESPACE] + [COMMA_OR_SPACE] * all(line.count(",") == 1 for line in later)
    return list(dict.fromkeys(found))


def _sample_lines(text: bytes, quote: str) -> list[str]:
    start = len(text) - len(text.lstrip()) if text[:_SAMPLE_BYTES].isspace() else 0
    end = text.find(b"\n", start + _SAMPLE_BYTES)
    sample = text[start : end if end >= 0 else None].decode()
    sample = re.sub(f"{quote}[^{quote}]*{quote}", "q", sample)
    lines = [line.strip(" \t")[:1000] for line in sample.split("\n")]
    return [line for line in lines if line.strip(" " + _SEPARATORS)][:200]


def _spaces_separate(lines: list[str]) -> bool:
    """Spaces between numbers outrank stray tabs, and the comma of "a b 0,5"."""
    for line in lines:
        words = line.split()
        spaced = len(words) > line.count("\t") + 1 and not re.search(r",\s|\s,", line)
        if spaced and all(map(is_number, words)):
            return True
    weighted_edge = re.compile(r"[^\s,;|]+ +[^\s,;|]+ +[-+]?\d+(,\d+)?")
    return all(map(weighted_edge.fullmatch, lines))
