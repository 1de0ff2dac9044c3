"""The manual's Python blocks run, and its links lead somewhere."""

import re
import shutil
from importlib.util import find_spec
from pathlib import Path

import astra
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    """Yield each Python block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    for match in re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        yield "\n" * text.count("\n", 0, match.start(1)) + match[1]


@pytest.mark.parametrize("page", [p for p in PAGES if any(blocks(p))], ids=lambda page: page.name)
def test_python_blocks_run(page, tmp_path, monkeypatch, request):
    if page.name == "tutorial.md":
        shutil.copy(request.getfixturevalue("data_dir") / "tomopy/tooth.h5", tmp_path)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    runnable = [
        block
        for block in blocks(page)
        if find_spec("tomopy") or not re.search(r"^(import|from) .*\btomopy\b", block, re.MULTILINE)
    ]
    if not runnable:
        pytest.skip("every block needs TomoPy")
    try:
        for block in runnable:
            exec(compile(block, str(page), "exec"), namespace)
    finally:
        astra.clear()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_page_of_functions_is_that_of_the_docstrings(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from examples.reference_page import page

    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == page()
