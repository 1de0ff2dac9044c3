"""Write docs/api.md from the docstrings: python -m examples.reference_page > docs/api.md"""

import inspect
from collections.abc import Iterator

import astra_ep

FUNCTIONS = "reconstruct read_scan estimate preview reconstruct_to load check_error_bars recon"
CLASSES = "Result", "ErrorBarCheck"


def entry(name: str, member: object) -> Iterator[str]:
    """Yield the heading and the docstring, without the options, which have their own page."""
    parameters = ""
    if inspect.isfunction(member):
        own = [
            each for each in inspect.signature(member).parameters.values() if each.name != "self"
        ]
        plain = [each.replace(annotation=inspect.Parameter.empty) for each in own]
        parameters = (
            str(inspect.Signature(plain)).replace("<built-in function ", "").replace(">", "")
        )
    text = (inspect.getdoc(member) or "").split("\nExamples\n")[0].strip()
    yield f"## {name}\n\n```text\n{name}{parameters}\n\n{text}\n```\n"


def page() -> str:
    """Return the page."""
    parts = [
        "# Functions and classes\n\nFrom the docstrings. The keywords are [options](options.md).\n"
    ]
    for name in FUNCTIONS.split():
        parts += entry(name, getattr(astra_ep, name))
    for name in CLASSES:
        parts += entry(name, kind := getattr(astra_ep, name))
        for method, member in vars(kind).items():
            if inspect.isfunction(member) and not method.startswith("_"):
                parts += entry(f"{name}.{method}", member)
    return "\n".join(parts)


if __name__ == "__main__":
    print(page(), end="")
