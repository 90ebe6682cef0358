"""Users' text in Prefect's Markdown, where it must stay text."""

import re
from collections.abc import Iterable

# No markup, and nothing that a renderer would make a link of.
_HARMLESS = re.compile(r"(?:[^\W_]|[ ,;%()=×≤+-]|[.:](?![^\d ]))*")


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def literal(text: str) -> str:
    """Markdown that shows ``text`` as it is, on one line."""
    text = printable(text)
    if _HARMLESS.fullmatch(text):
        return text
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}"


def facts_markdown(rows: Iterable[tuple[str, str]]) -> str:
    return "\n".join(f"- **{label}:** {literal(text)}" for label, text in rows)
