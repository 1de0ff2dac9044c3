"""Text that may hold a file's name, or anything that a file says, for terminals and notebooks."""

import html
from collections.abc import Iterable, Mapping


def printable(text: str) -> str:
    """Return text with escapes in place of control codes and of bytes that are no characters."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def as_html(title: str, facts: Mapping[str, object], notes: Iterable[str]) -> str:
    """Return a table of the facts that are not None, above a list of the notes."""
    cell = '<td style="text-align: left">{}</td>'
    rows = (
        f"<tr>{cell.format(name)}{cell.format(html.escape(printable(str(value))))}</tr>"
        for name, value in facts.items()
        if value is not None
    )
    items = "".join(f"<li>{html.escape(printable(note))}</li>" for note in notes)
    # The classes keep MathJax from the dollar signs in a file's name.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{title}</b>'
        f"<table>{''.join(rows)}</table><ul>{items}</ul></div>"
    )
