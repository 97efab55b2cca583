"""Turn text in any encoding, with any line ends, into one clean form."""

import codecs
import re
import unicodedata

from mpigossip.support.errors import option

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")
# Runs of high bytes mean another script, and valid UTF-8 pairs mean a mix of encodings.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]")
# Between digits a no-break space groups thousands, and must not come to split the number.
_WORD_SPACE = re.compile(r"[\u00a0\u202f](?:(?<!\d.)|(?!\d))")


def clean_text(data: bytes, encoding: str | None) -> tuple[bytes, str | None]:
    """UTF-8 with \\n line ends, and a note if the encoding was a guess.

    A UnicodeError gives the problem and its line.
    """
    note = None
    encoding = _marked_encoding(data, encoding)
    if encoding or not data.isascii():
        try:
            text = _decoded(data, encoding or "utf-8")
        except UnicodeError:
            if encoding or b"\0" in data or _NOT_WESTERN.search(data):
                raise
            text = _decoded(data, "cp1252")
            note = (
                "not UTF-8, so read as Windows-1252; if labels look wrong, pass "
                f"{option('encoding')}"
            )
        data = tidy(text).encode(errors="replace")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")
    for control in b"\0\x1e\x1f":
        if (offset := data.find(control)) >= 0:
            raise UnicodeError(
                f"the control byte {control:#04x} (such as a NUL) has no place in text; "
                "remove it, or save the file in one of the supported formats",
                data.count(b"\n", 0, offset) + 1,
            )
    return data, note


def tidy(text: str) -> str:
    """One spelling for texts that look the same."""
    if text.isascii():
        return text
    return _WORD_SPACE.sub(" ", unicodedata.normalize("NFC", text.replace("\ufeff", "")))


def _marked_encoding(data: bytes, given: str | None) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if given:
        return given
    if re.match(rb"(?:[^\0]\0){4}", data):
        return "utf-16-le"
    if re.match(rb"(?:\0[^\0]){4}", data):
        return "utf-16-be"
    declared = _XML_ENCODING.match(data)
    # A declaration that reads as ASCII cannot be in UTF-16, whatever it says.
    return declared[1].decode() if declared and b"utf" not in declared[1].lower() else None


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, "replace")
        raise UnicodeError(
            f"byte {data[error.start]:#04x} is not {encoding} text; save the file as UTF-8, "
            f"or name its encoding, as in {option('encoding', 'cp1251')}",
            max(before.count("\n"), before.count("\r")) + 1,
        ) from None
    except (LookupError, ValueError):
        raise UnicodeError(
            f"{encoding!r} is not a known text encoding; pass one such as "
            f"{option('encoding', 'cp1252')}"
        ) from None
