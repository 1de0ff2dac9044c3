"""Nested dissection of a masked pixel grid: the elimination tree and its index tables.

A rectangle is cut by one row or column of pixels, which separates 8 neighbours as well as 4.
Each node's *front* lists its own pixels (the cut, or a whole small rectangle), then the ring
of pixels around its rectangle, all in elimination order.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from astra_ep.runtime.jit import kernel


class Tree(NamedTuple):
    """The elimination tree, children before parents."""

    parent: np.ndarray  # (nodes,), -1 at the root
    children: np.ndarray  # (nodes, 2), -1 where absent
    depth: np.ndarray  # (nodes,)
    own: np.ndarray  # (nodes,) pixels eliminated at the node
    start: np.ndarray  # (nodes + 1,) the node's span in `pixels` and `in_parent`
    pixels: np.ndarray  # the fronts
    in_parent: np.ndarray  # each ring pixel's place in the parent's front
    in_front: np.ndarray  # (pixels, 8) place in the pixel's front of each later neighbour, or -1


@register_jitable
def _count(table: np.ndarray, top: Any, bottom: Any, left: Any, right: Any) -> Any:
    """Count the pixels in one rectangle, or in many, from a summed-area table."""
    return table[bottom, right] - table[top, right] - table[bottom, left] + table[top, left]


@kernel
def _cut(table: np.ndarray, box: tuple[int, int, int, int], leaf: int) -> list[tuple[int, ...]]:
    """List (rectangle, own rectangle, parent, depth) for each node, parents first."""
    nodes: list[tuple[int, ...]] = []
    waiting = [(box[0], box[1], box[2], box[3], -1, 0)]
    while waiting:
        top, bottom, left, right, parent, depth = waiting.pop()
        count = _count(table, top, bottom, left, right)
        if count == 0:
            continue
        own = (top, bottom, left, right)
        if count > leaf and bottom - top >= right - left:
            middle = (top + bottom) // 2
            own = (middle, middle + 1, left, right)
            waiting.append((top, middle, left, right, len(nodes), depth + 1))
            waiting.append((middle + 1, bottom, left, right, len(nodes), depth + 1))
        elif count > leaf:
            middle = (left + right) // 2
            own = (top, bottom, middle, middle + 1)
            waiting.append((top, bottom, left, middle, len(nodes), depth + 1))
            waiting.append((top, bottom, middle + 1, right, len(nodes), depth + 1))
        nodes.append((top, bottom, left, right, own[0], own[1], own[2], own[3], parent, depth))
    return nodes


@kernel
def _insert(pixels: np.ndarray, rank: np.ndarray, first: int, end: int, pixel: int) -> None:
    while end > first and rank[pixels[end - 1]] > rank[pixel]:
        pixels[end] = pixels[end - 1]
        end -= 1
    pixels[end] = pixel


@kernel
def _list_fronts(
    index: np.ndarray, nodes: np.ndarray, own: np.ndarray, start: np.ndarray, pixels: np.ndarray
) -> None:
    """Fill ``pixels``; ``index`` numbers the grid's pixels, with -1 outside and on its rim."""
    rank = np.empty(own.sum(), np.int32)
    later = len(rank)
    for node in range(len(nodes) - 1, -1, -1):
        later -= own[node]
        end = start[node]
        for row in range(nodes[node, 4], nodes[node, 5]):
            for column in range(nodes[node, 6], nodes[node, 7]):
                if index[row, column] >= 0:
                    pixels[end] = index[row, column]
                    rank[pixels[end]] = later + end - start[node]
                    end += 1
        ring = end
        top, bottom, left, right = nodes[node, 0], nodes[node, 1], nodes[node, 2], nodes[node, 3]
        for row in range(top - 1, bottom + 1):
            step = right - left + 1 if top <= row < bottom else 1
            for column in range(left - 1, right + 1, step):
                if index[row, column] >= 0:
                    _insert(pixels, rank, ring, end, index[row, column])
                    end += 1


@kernel
def _link_fronts(tree: Tree, neighbours: np.ndarray) -> None:
    place = np.empty(len(neighbours), np.int32)
    holder = np.full(len(neighbours), -1, np.int32)
    for node in range(len(tree.own)):
        first = tree.start[node]
        for k in range(first, tree.start[node + 1]):
            place[tree.pixels[k]], holder[tree.pixels[k]] = k - first, node
        for k in range(tree.own[node]):
            pixel = tree.pixels[first + k]
            for direction in range(8):
                other = neighbours[pixel, direction]
                is_later = holder[other] == node and place[other] > k
                tree.in_front[pixel, direction] = place[other] if is_later else -1
        if tree.parent[node] >= 0:
            side = 0 if tree.children[tree.parent[node], 0] < 0 else 1
            tree.children[tree.parent[node], side] = node
        for side in range(2):
            child = tree.children[node, side]
            if child >= 0:
                for k in range(tree.start[child] + tree.own[child], tree.start[child + 1]):
                    tree.in_parent[k] = place[tree.pixels[k]]


def dissect(index: np.ndarray, neighbours: np.ndarray, leaf: int) -> Tree:
    """Build the tree for the pixels numbered by ``index`` (-1 where masked out).

    A rectangle of at most ``leaf`` pixels is not cut further.
    """
    index = np.pad(index, 1, constant_values=-1)
    inside = index >= 0
    table = np.pad(inside.cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    rows, columns = np.flatnonzero(inside.any(1)), np.flatnonzero(inside.any(0))
    box = (int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)
    nodes = np.array(_cut(table, box, leaf)[::-1])
    parent = np.where(nodes[:, 8] < 0, -1, len(nodes) - 1 - nodes[:, 8])
    own = _count(table, *nodes[:, 4:8].T)
    ring = _count(table, *(nodes[:, :4] + [-1, 1, -1, 1]).T) - _count(table, *nodes[:, :4].T)
    start = np.r_[0, np.cumsum(own + ring)]
    tree = Tree(
        parent=parent,
        children=np.full((len(nodes), 2), -1),
        depth=nodes[:, 9].copy(),
        own=own,
        start=start,
        pixels=np.empty(start[-1], np.int32),
        in_parent=np.zeros(start[-1], np.int32),
        in_front=np.empty(neighbours.shape, np.int32),
    )
    _list_fronts(index, nodes, own, start, tree.pixels)
    _link_fronts(tree, neighbours)
    return tree
