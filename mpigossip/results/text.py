"""Numbers and tables that are easy to read."""

from collections.abc import Mapping, Sequence


def format_seconds(seconds: float) -> str:
    if seconds >= 999.5:
        return f"{seconds:,.0f} s" if seconds < 1e9 else f"{seconds:.3g} s"
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns" if seconds > 0 else "0 s"


def format_count(count: float | None) -> str:
    """None is a count that is not known."""
    if count is None:
        return "–"
    return f"{count:,.0f}" if count >= 100 else f"{count:.3g}"


def format_gap(gap: float, uncertainty: float | None) -> str:
    """The gap 1 − ρ, with its relative uncertainty if it is an estimate."""
    return f"{gap:.4g}" if uncertainty is None else f"{gap:.3g} ± {uncertainty / gap:.1%}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def labelled(lines: Mapping[str, str]) -> str:
    """Lines of text, each after its name, and all starting in one column."""
    width = max(map(len, lines), default=0)
    return "\n".join(f"{name:{width}}  {text}" for name, text in lines.items())


def table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column is set to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (headings, *rows)
    )
