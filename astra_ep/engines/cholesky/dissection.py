"""Nested dissection of a masked pixel grid: the elimination tree and its index tables.

A rectangle is cut by one row or column of pixels, which separates 8 neighbours as well as 4.
Each node's *front* lists its own pixels (the cut, or a whole small rectangle), then the ring
of pixels around its rectangle, all in elimination order.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage


class Tree(NamedTuple):
    """The elimination tree, children before parents."""

    parent: np.ndarray  # (nodes,), -1 at the root
    children: np.ndarray  # (nodes, 2), -1 where absent
    depth: np.ndarray  # (nodes,)
    own: np.ndarray  # (nodes,) pixels eliminated at the node
    size: np.ndarray  # (nodes,) pixels in its front
    start: np.ndarray  # (nodes + 1,) the node's span in `pixels` and `in_parent`
    block_start: np.ndarray  # (nodes + 1,) its span among the blocks, each of `own` by `size`
    pixels: np.ndarray  # the fronts
    in_parent: np.ndarray  # each ring pixel's place in the parent's front
    neighbours: np.ndarray  # (pixels, 8)
    in_front: np.ndarray  # (pixels, 8) place in the pixel's front of each later neighbour, or -1


class _Node(NamedTuple):
    own: np.ndarray
    front: np.ndarray  # in any order
    children: list[int]
    depth: int


def dissect(index: np.ndarray, neighbours: np.ndarray, leaf: int) -> Tree:
    """Build the tree for the pixels numbered by ``index`` (-1 where masked out).

    A rectangle of at most ``leaf`` pixels is not cut further.
    """
    nodes: list[_Node] = []
    (box,) = ndimage.find_objects((index >= 0).astype(int))
    _cut(np.pad(index[box], 1, constant_values=-1), 0, leaf, nodes)
    owns, fronts, children, depth = zip(*nodes, strict=True)
    own, size = np.array([len(each) for each in owns]), np.array([len(each) for each in fronts])
    start, numbers = np.r_[0, size.cumsum()], np.arange(len(nodes))
    parent = np.full(len(nodes) + 1, -1)  # the last takes the absent children
    parent[np.array(children)] = numbers[:, None]

    # All fronts lie in one array, sorted by node and then by the order of elimination.
    order = np.concatenate(owns)
    rank, holders = np.argsort(order), numbers.repeat(size)
    keys = np.sort(holders * len(order) + rank[np.concatenate(fronts)])
    pixels = order[keys % len(order)]

    def place(node: np.ndarray, pixel: np.ndarray) -> np.ndarray:
        return (keys.searchsorted(node * len(order) + rank[pixel]) - start[node]).astype(np.int32)

    home, is_later = numbers.repeat(own)[rank, None], rank[neighbours] > rank[:, None]
    return Tree(
        parent=parent[:-1],
        children=np.array(children),
        depth=np.array(depth),
        own=own,
        size=size,
        start=start,
        block_start=np.r_[0, np.cumsum(size * own)],
        pixels=pixels,
        in_parent=place(parent[holders], pixels),
        neighbours=neighbours,
        in_front=np.where(is_later, place(home, neighbours), -1),
    )


def _cut(window: np.ndarray, depth: int, leaf: int, nodes: list[_Node]) -> int:
    """Append the nodes of a rectangle, given with its ring. Return the last one's number, or -1."""
    own, children = window[1:-1, 1:-1], [-1, -1]
    if not (count := np.count_nonzero(own >= 0)):
        return -1
    if count > leaf:
        axis = int(own.shape[0] < own.shape[1])
        along, middle = window.swapaxes(0, axis), window.shape[axis] // 2
        own, halves = along[middle, 1:-1], (along[: middle + 1], along[middle:])
        children = [_cut(half.swapaxes(0, axis), depth + 1, leaf, nodes) for half in halves]
    own = own[own >= 0]
    front = np.concatenate([own, window[0], window[-1], window[1:-1, 0], window[1:-1, -1]])
    nodes.append(_Node(own, front[front >= 0], children, depth))
    return len(nodes) - 1
