"""The stamp of the algorithm: a digest of all the package's code and weights, as imported.

Unlike ``__version__``, it cannot stay the same when they change.
"""

import hashlib
from pathlib import Path


def digest_of(folder: Path) -> str:
    """Return a digest of the names and the contents of a package's files."""
    digest = hashlib.sha256()
    for path in sorted(folder.iterdir(), key=lambda path: path.name):
        if not path.name.startswith((".", "__pycache__")):
            content = digest_of(path).encode() if path.is_dir() else path.read_bytes()
            digest.update(ascii((path.name, len(content))).encode() + content)
    return digest.hexdigest()[:16]


CODE = digest_of(Path(__file__).parents[1])
