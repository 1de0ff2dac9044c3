"""Imports point down the layers, and the source is ASCII, which ASTRA's error reports need."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "astra_ep"
SOURCES = sorted(PACKAGE.rglob("*.py"))
LAYERS = [
    {
        "__init__",
        "api",
        "batch",
        "problem",
        "loading",
        "estimates",
        "held_out",
        "plugin",
        "tomopy_api",
        "cli",
    },
    {"scans"},
    {"volumes"},
    {"options", "defaults", "recipe", "box", "rough"},
    {"geometry"},
    {"ep", "result", "parts", "outputs", "plots", "loop"},
    {"uncertainty"},
    {"measurement", "priors", "engines"},
    {"operators"},
    {"gaussians", "notes", "checks", "units", "display"},
    {"runtime"},
]
APART = {"measurement", "priors", "engines"}  # which do not know each other
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
BESIDE = {"phantoms", "baselines"}
HOSTS = {"astra", "h5py", "tifffile", "dask", "distributed"}


def part_of(path):
    return part_named(path.relative_to(PACKAGE).with_suffix("").parts)


def part_named(names):
    """The defaults read the user's options, so they stand above the rest of ``ep``."""
    return "defaults" if tuple(names[:2]) == ("ep", "defaults") else names[0]


def imports(source, package):
    """Yield the parts of astra_ep, and the outside packages, that a module imports anywhere."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = list(package[: len(package) - node.level + 1]) if node.level else []
            base += node.module.split(".") if node.module else []
            names = [[*base, alias.name] for alias in node.names]
        else:
            continue
        for top, *rest in names:
            if top != "astra_ep":
                yield top
            else:
                yield part_named(rest) if rest and rest[0] in {*DEPTH, *BESIDE} else "__init__"


def forbidden(part):
    if part in BESIDE:
        return {*set().union(*LAYERS[: DEPTH["ep"]]), *HOSTS, "tomopy"}
    names = {"tomopy", *(other for other in DEPTH if DEPTH[other] < DEPTH[part])}
    if DEPTH[part] >= DEPTH["ep"]:
        names |= HOSTS | BESIDE
    return names | (APART - {part} if part in APART else set())


@pytest.mark.parametrize("part", sorted({part_of(path) for path in SOURCES}))
def test_imports_point_down(part):
    found = {
        (path.name, name)
        for path in SOURCES
        if part_of(path) == part
        for name in imports(path.read_text(), path.relative_to(PACKAGE.parent).parts[:-1])
        if name in forbidden(part)
    }
    assert not found


@pytest.mark.parametrize(
    "line",
    [
        "import astra",
        "import astra_ep",
        "from astra_ep import ep",
        "from astra_ep import reconstruct",
        "from ..priors import pixels",
        "def late():\n    from astra_ep.phantoms import disc",
    ],
)
def test_an_import_against_the_layers_is_seen(line):
    assert set(imports(line, ("astra_ep", "engines"))) & forbidden("engines")


def test_the_loop_asks_no_object_for_its_class():
    loop = list((PACKAGE / "ep").glob("*.py"))
    assert loop and [path.name for path in loop if "isinstance" in path.read_text()] == []


def test_the_command_starts_without_the_slow_imports():
    script = "import sys, astra_ep.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    slow = {"matplotlib", "scipy.signal", "scipy.stats", "h5py", "dask", "astra_ep.scans.files"}
    assert "astra_ep.api" in loaded and slow.isdisjoint(loaded)


def test_source_is_ascii():
    assert SOURCES and [path for path in SOURCES if not path.read_bytes().isascii()] == []
