"""Statistics of large arrays are taken on a sample."""


def sample_of(count: int, enough: int = 2**16) -> slice:
    """Return an even choice among so many items, by an odd stride, since widths are often even."""
    return slice(None, None, count // enough | 1)
