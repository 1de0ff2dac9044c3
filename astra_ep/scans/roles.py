"""Tell flat and dark fields from views: by a name, and by what the frames show."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from astra_ep.scans.corrections import finite_mean
from astra_ep.scans.recording import DARK, FLAT
from astra_ep.scans.series import shared_start, words_of
from astra_ep.scans.stack import Stack

_QUALIFIER = "pre|post|before|after|start|end|field|frame|image|img|beam|current|avg|mean|hst"
# Plain words, then the abbreviations of facilities, which may also mean something else.
_WORDS = {
    (FLAT, True): "flat|white|openbeam",
    (DARK, True): "dark",
    (FLAT, False): "bak|bg|background|io|ff|wf|ob|open|ref|reference|air|empty|blank|bright|gain",
    (DARK, False): "drk|df|di|dc|dk|black|offset|bias",
}
_NAMES = {
    claim: re.compile(rf"(?:{_QUALIFIER})?(?:{words})(?:{_QUALIFIER})?s?")
    for claim, words in _WORDS.items()
}
_BINS = 16

#: A role, and whether a plain word names it.
Claim = tuple[str, bool]


def claim_of(words: Counter[str], views: Counter[str]) -> Claim | None:
    """Return the role that a name's words give, beyond the words that name the views."""
    own = list(words if names_only_a_role(words) else words - views)
    for word in list(own):  # a role may be glued to the sample's name, as in oakbak beside oak
        shared = max((shared_start(word, other) for other in views), default=0)
        own += [word[k:] for k in range(1, shared + 1)]
    # Of two, as in dark_rye_flat, the later one is the role.
    found = [claim for word in own for claim, name in _NAMES.items() if name.fullmatch(word)]
    return max(reversed(found), key=lambda claim: claim[1], default=None)


def is_named(name: str, role: str) -> bool:
    """Return whether a plain word in a name gives it this role."""
    return claim_of(words_of(name), Counter()) == (role, True)


def ends_of_scan(names: Sequence[str]) -> np.ndarray | None:
    """Return the times, infinitely early or late, of fields whose names say before or after."""
    early, late = (
        np.array([any(re.search(ends, word) for word in words_of(name)) for name in names], bool)
        for ends in ("(pre|before|start)$|^pre", "(post|after|end)$|^post")
    )
    late = late if late.any() else ~early
    return np.where(late, np.inf, -np.inf) if 0 < late.sum() < len(names) else None


def names_only_a_role(words: Counter[str]) -> bool:
    """Return whether these words name a role and no sample."""
    proper = [word for word in words if not re.fullmatch(rf"(?:{_QUALIFIER})s?", word)]
    return len(proper) == 1 and any(name.fullmatch(proper[0]) for name in _NAMES.values())


@dataclass(frozen=True)
class Look:
    """What the first and the middle frame of a series show, in a few rows.

    `profiles` holds each one's mean in a few groups of columns. `change` is the difference between
    the two, and `noise` what noise alone would make it, both relative to their level.
    """

    profiles: np.ndarray
    change: float
    noise: float

    @classmethod
    def at(cls, stack: Stack, middle: int) -> Look:
        """Look at the first and the `middle` frame of a stack."""
        pair = stack.read(np.array([0, middle]), stack.spread_rows(5)).astype(float)
        groups = np.array_split(pair, min(_BINS, pair.shape[2]), axis=2)
        profiles = np.nan_to_num([finite_mean(group, axis=(1, 2)) for group in groups]).T
        level = abs(profiles).mean() or 1.0
        steps = np.nan_to_num(np.diff(pair[0] - pair[1], axis=1, prepend=0))
        noise = np.median(abs(steps)) / np.sqrt(groups[0][0].size)
        return cls(profiles, np.std(profiles[0] - profiles[1]) / level, noise / level)

    @property
    def turns(self) -> bool:
        """Whether the frames differ as views do, by more than noise or a drifting beam."""
        return self.change > max(3 * self.noise, 0.02)

    def bears_out(self, role: str, views: Look, beyond_doubt: bool) -> bool:
        """Return whether the frames could have this role; or, `beyond_doubt`, no other."""
        level, theirs = self.profiles.mean(), views.profiles.mean()
        moves = self.turns and self.change > views.change / 2
        if role == DARK:
            share = 0.1 if moves else 0.7 if beyond_doubt else 1.0
            return level < share * theirs
        clear = level > 1.005 * theirs and all(self.profiles.mean(0) >= 0.9 * views.profiles.max(0))
        return clear and not moves if beyond_doubt else clear or not moves


def stray_views(readings: np.ndarray, integrals: np.ndarray) -> dict[str, np.ndarray]:
    """Return the indices of the frames that look like flat or dark fields among the views.

    Both arguments are (rows, views, columns): intensities, and the line integrals made of them.
    """
    bright = np.percentile(np.nan_to_num(finite_mean(readings, axis=0)), 90, axis=1)
    dark = _far_below(bright, 0.3)
    # An object casts about as much shadow in all views.
    shadow = np.nan_to_num(finite_mean(integrals, axis=(0, 2)))
    flat = _far_below(shadow, 0.6) & ~dark
    return {role: np.flatnonzero(m) for role, m in ((FLAT, flat), (DARK, dark)) if m.any()}


def _far_below(values: np.ndarray, share: float) -> np.ndarray:
    """Mark what is below a share of the median, and apart from all that is not."""
    usual = np.median(values)
    low = values < share * usual
    if usual <= 0 or not low.any():
        return np.zeros_like(low)
    rest = values[~low]
    jitter = np.median(abs(np.diff(rest))) if len(rest) > 1 else np.inf
    return low & (rest.min() - values[low].max() > max(0.25 * usual, 5 * jitter))
