"""The little Markdown that the references need."""

from collections.abc import Iterable, Sequence

_START = "<!-- From here to the end mark, `make generated` writes. -->"
_END = "<!-- End mark. -->"


def page(title: str, source: str, blocks: Iterable[str]) -> str:
    """A whole page. `source` is where to edit it."""
    notice = f"<!-- Written by `make generated` from {source}. -->"
    return "\n\n".join([notice, f"# {title}", *filter(None, blocks)]) + "\n"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table, whatever characters its cells hold."""
    lines = [header, ["---"] * len(header), *rows]
    cells = ((" ".join(cell.split()).replace("|", r"\|") for cell in line) for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def code_list(words: Iterable[object]) -> str:
    """Words as code, between commas."""
    return ", ".join(f"`{word}`" for word in words)


def with_section(text: str, section: str) -> str:
    """A written page, with `section` between its two marks."""
    before, rest = text.split(_START)
    _, after = rest.split(_END)
    return f"{before}{_START}\n\n{section}\n\n{_END}{after}"
