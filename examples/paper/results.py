"""The results file: a header line, then one JSON line for each method and case."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .cases import Case
from .methods import Outcome

HEADER = {"format": "astra_ep paper results", "version": 1}


class ResultsError(Exception):
    """The results file cannot be used."""


class Results:
    """The outcomes kept in a folder. Each is on disk as soon as it has been added."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "results.jsonl"
        self.outcomes: dict[tuple[str, Case], Outcome] = {}
        folder.mkdir(parents=True, exist_ok=True)
        if not self.path.exists():
            self._rewrite()
        content = self.path.read_bytes()
        first, *lines = content.splitlines() or [b""]
        if first != json.dumps(HEADER).encode():
            raise ResultsError(f"{self.path} does not begin with {HEADER}; choose another --out")
        unfinished = not content.endswith(b"\n")
        for number, line in enumerate(lines, start=2):
            try:
                entry = json.loads(line)
                case = Case(*(entry[name] for name in Case._fields))
                outcome = Outcome(*(entry[name] for name in Outcome._fields))
                self.outcomes[entry["method"], case] = outcome
            except (ValueError, KeyError, TypeError):
                if not (unfinished and number == len(lines) + 1):  # else cut short by a kill
                    raise ResultsError(f"{self.path} is damaged; delete line {number}") from None
        if unfinished:
            self._rewrite()

    def add(self, method: str, case: Case, outcome: Outcome) -> None:
        """Keep one outcome."""
        self.outcomes[method, case] = outcome
        with self.path.open("a") as file:
            file.write(self._line(method, case))

    def drop(self, unwanted: Callable[[str, Case], bool]) -> None:
        """Forget the outcomes for whose method and case `unwanted` is true."""
        self.outcomes = {key: kept for key, kept in self.outcomes.items() if not unwanted(*key)}
        self._rewrite()

    def save_image(self, method: str, case: Case, image: np.ndarray) -> None:
        """Keep a reconstruction."""
        path = self._image_path(method, case)
        path.parent.mkdir(exist_ok=True)
        np.save(path, image.astype(np.float32))

    def image(self, method: str, case: Case) -> np.ndarray | None:
        """Return the reconstruction behind an outcome, if it was kept."""
        path = self._image_path(method, case)
        return np.load(path) if (method, case) in self.outcomes and path.exists() else None

    def _image_path(self, method: str, case: Case) -> Path:
        name = "_".join(map(str, [*method.split("/"), *case]))
        return self.path.parent / "reconstructions" / f"{name}.npy"

    def _line(self, method: str, case: Case) -> str:
        entry = {"method": method, **case._asdict(), **self.outcomes[method, case]._asdict()}
        return json.dumps(entry, separators=(",", ":")) + "\n"

    def _rewrite(self) -> None:
        lines = [json.dumps(HEADER) + "\n", *(self._line(*key) for key in self.outcomes)]
        draft = self.path.with_suffix(".part")
        draft.write_text("".join(lines))
        os.replace(draft, self.path)
