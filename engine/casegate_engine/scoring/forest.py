"""Scores a forest without walking it, by leaf bit-masks (QuickScorer, Lucchese et al. 2015).

The splits cut each feature into bins. For each bin and tree, a mask has a bit for every leaf
that a value in that bin could still reach. AND the masks of a row's bins: in each tree, the
lowest bit left is the row's leaf. That is a few vector instructions a feature.

Features often go missing together, so a row's missing features share one mask in each group of six.
"""

from collections import defaultdict
from copy import copy
from typing import Self

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from casegate_engine.arrays import Floats, Integers, compiled
from casegate_engine.scoring.trees import MAX_LEAVES, Split, Tree, read_trees

# LightGBM reads anything this small as zero.
_ZERO = float(np.float32(1e-35))
_ALL_LEAVES = 0xFFFFFFFF
_BLOCK_ROWS = 128
_GROUP, _AT_ONCE = 6, 4


class Forest:
    """The trees of a LightGBM model, laid out for scoring."""

    def __init__(self, model: str, features: int) -> None:
        trees = list(read_trees(model))
        splits: defaultdict[int, list[tuple[int, Split]]] = defaultdict(list)
        for number, tree in enumerate(trees):
            for split in tree.splits:
                splits[split.feature].append((number, split))
        if not trees or not all(0 <= feature < features for feature in splits):
            raise ValueError("the model does not fit its features")
        tables = [_bins(splits[feature], len(trees)) for feature in range(features)]
        # Each feature has as many edges as masks, so one index serves both.
        self._edges = np.concatenate([edges for edges, _ in tables])
        if_missing = [masks[-1] for _, masks in tables if len(masks)]
        self._masks = np.concatenate(
            [*(masks for _, masks in tables), _joined(if_missing, len(trees))]
        )
        self._starts = np.cumsum([0] + [len(edges) for edges, _ in tables])
        self._categorical = np.array(
            [any(split.categories is not None for _, split in splits[f]) for f in range(features)]
        )
        self._values = np.zeros((len(trees), MAX_LEAVES))
        for number, tree in enumerate(trees):
            self._values[number, : len(tree.leaves)] = [leaf.value for leaf in tree.leaves]
        self._moves = _pack_moves(trees)

    @property
    def used(self) -> Integers:
        """The features that some tree splits on."""
        return np.flatnonzero(np.diff(self._starts))

    def narrowed(self) -> Self:
        """The same forest, for a matrix of only the features that it uses."""
        narrow, used, (starts, features, sizes) = copy(self), self.used, self._moves
        narrow._starts = np.append(self._starts[used], self._starts[-1])
        narrow._categorical = self._categorical[used]
        narrow._moves = starts, np.searchsorted(used, features).astype(features.dtype), sizes
        return narrow

    def predict(self, matrix: Floats) -> tuple[Floats, Integers]:
        """Take (features, rows), and return the log-odds and the (rows, trees) leaves."""
        return _predict(
            matrix, self._categorical, self._starts, self._edges, self._masks, self._values
        )

    def strongest(self, leaves: Integers, count: int) -> tuple[Integers, Floats]:
        """For each row, the `count` features that moved its log-odds most, and by how much."""
        return _strongest(leaves, *self._moves, len(self._categorical), count)


def _bins(splits: list[tuple[int, Split]], trees: int) -> tuple[Floats, Integers]:
    """One feature's upper bin edges and masks. The last bin is for missing values."""
    if any(split.categories is not None for _, split in splits):
        edges = np.arange(max((split.categories or 0).bit_length() for _, split in splits) + 1.0)
    elif splits:
        edges = np.append(np.unique([split.threshold for _, split in splits]), [np.inf, np.inf])
    else:
        edges = np.empty(0)
    masks = np.full((len(edges), trees), _ALL_LEAVES, np.uint32)
    for tree, split in splits:
        if split.categories is None:
            right = edges > split.threshold
        else:
            bits = np.frombuffer(split.categories.to_bytes(len(edges), "little"), np.uint8)
            right = np.unpackbits(bits, bitorder="little")[: len(edges)] == 0
        right[-1] = not split.missing_goes_left
        masks[right, tree] &= _ALL_LEAVES ^ split.left_leaves
    return edges, masks


def _joined(if_missing: list[Integers], trees: int) -> Integers:
    """For each group of features, a mask for each subset of them, numbered by its bits."""
    joined = np.full((len(if_missing) // _GROUP + 1, 1 << _GROUP, trees), _ALL_LEAVES, np.uint32)
    for place, mask in enumerate(if_missing):
        joined[place // _GROUP, np.arange(1 << _GROUP) >> place % _GROUP & 1 == 1] &= mask
    return joined.reshape(-1, trees)


def _pack_moves(trees: list[Tree]) -> tuple[Integers, Integers, Floats]:
    """The leaves' moves as a sparse matrix, with a row for each tree and leaf."""
    sizes = np.zeros((len(trees), MAX_LEAVES), np.int64)
    for number, tree in enumerate(trees):
        sizes[number, : len(tree.leaves)] = [len(leaf.moves) for leaf in tree.leaves]
    moves = [move for tree in trees for leaf in tree.leaves for move in leaf.moves.items()]
    return (
        np.append(0, sizes.cumsum()).astype(np.uint32),
        np.array([feature for feature, _ in moves], np.uint16),
        np.array([size for _, size in moves], np.float32),
    )


@compiled(inline="always")
def _bin_of(value: float, categorical: bool, edges: Floats, start: int, end: int) -> int:
    if categorical:
        return start + int(value) if -1 < value < end - start - 1 else end - 1
    if abs(value) <= _ZERO:
        value = 0.0
    size = end - start - 1
    while size > 1:
        half = size >> 1
        start += half * int(edges[np.uint64(start + half - 1)] < value)
        size -= half
    return start


@compiled()
def _predict(
    matrix: Floats,
    categorical: Integers,
    starts: Integers,
    edges: Floats,
    masks: Integers,
    values: Floats,
) -> tuple[Floats, Integers]:
    rows, trees = matrix.shape[1], len(values)
    margins, leaves = np.zeros(rows), np.empty((rows, trees), np.uint8)
    used = np.flatnonzero(starts[1:] > starts[:-1])
    wanted = np.empty((_BLOCK_ROWS, len(used) + len(used) // _GROUP + 1 + _AT_ONCE), np.uint32)
    counts = np.empty(_BLOCK_ROWS, np.uint32)
    reachable = np.empty(trees, np.uint32)
    for first in range(0, rows, _BLOCK_ROWS):
        block = min(_BLOCK_ROWS, rows - first)
        counts[:] = 0
        _choose_masks(matrix, first, block, used, categorical, starts, edges, wanted, counts)
        for row in range(block):
            _intersect(masks, wanted[row], counts[row], starts[-1], reachable)
            found = leaves[first + row]
            for tree in range(trees):
                found[tree] = trailing_zeros(reachable[tree])
        _add_leaves(leaves[first : first + block], values, margins[first : first + block])
    return margins, leaves


@compiled(forceinline=True)
def _choose_masks(
    matrix: Floats,
    first: int,
    rows: int,
    used: Integers,
    categorical: Integers,
    starts: Integers,
    edges: Floats,
    wanted: Integers,
    counts: Integers,
) -> None:
    """List in `wanted` the masks of each of so many rows from `first`, and count them."""
    lacking = np.zeros(rows, np.uint32)
    for place, feature in enumerate(used):
        start, end, kind = starts[feature], starts[feature + 1], categorical[feature]
        column, bit = matrix[feature, first : first + rows], 1 << place % _GROUP
        for row in range(rows):
            if np.isnan(column[row]):
                lacking[row] |= bit
            else:
                wanted[row, counts[row]] = _bin_of(column[row], kind, edges, start, end)
                counts[row] += 1
        if place % _GROUP == _GROUP - 1 or place == len(used) - 1:
            for row in range(rows):
                wanted[row, counts[row]] = starts[-1] + (place // _GROUP << _GROUP) + lacking[row]
                counts[row] += lacking[row] > 0
                lacking[row] = 0


@compiled(forceinline=True, allocates=False)
def _intersect(
    masks: Integers, wanted: Integers, count: int, all_leaves: int, reachable: Integers
) -> None:
    """AND `count` of the masks, several in each pass. The one at `all_leaves` pads the last."""
    for place in range(_AT_ONCE):
        wanted[count + place] = all_leaves
    reachable[:] = _ALL_LEAVES
    for at in range(0, count, _AT_ONCE):
        one, two = masks[wanted[at]], masks[wanted[at + 1]]
        three, four = masks[wanted[at + 2]], masks[wanted[at + 3]]
        for tree in range(len(reachable)):
            reachable[tree] &= one[tree] & two[tree] & three[tree] & four[tree]


@compiled(forceinline=True, allocates=False)
def _add_leaves(leaves: Integers, values: Floats, margins: Floats) -> None:
    """Each row's sum is in the order of the trees, as LightGBM's is. Four rows go side by side."""
    rows, trees = leaves.shape
    for row in range(0, rows, 4):
        second, third, fourth = (
            min(row + 1, rows - 1),
            min(row + 2, rows - 1),
            min(row + 3, rows - 1),
        )
        one = two = three = four = 0.0
        for tree in range(trees):
            one += values[tree, leaves[np.uint64(row), tree]]
            two += values[tree, leaves[np.uint64(second), tree]]
            three += values[tree, leaves[np.uint64(third), tree]]
            four += values[tree, leaves[np.uint64(fourth), tree]]
        margins[row], margins[second], margins[third], margins[fourth] = one, two, three, four


@compiled()
def _strongest(
    leaves: Integers, starts: Integers, features: Integers, sizes: Floats, width: int, count: int
) -> tuple[Integers, Floats]:
    rows, trees = leaves.shape
    totals = np.zeros((rows, width))
    for tree in range(trees):  # Outermost, so that a tree's moves stay in the cache.
        for row in range(rows):
            leaf = np.uint64(tree * MAX_LEAVES + leaves[row, tree])
            for place in range(starts[leaf], starts[leaf + np.uint64(1)]):
                totals[row, features[place]] += sizes[place]
    chosen, moves = np.zeros((rows, count), np.int64), np.zeros((rows, count))
    for row, rank in np.ndindex(rows, count):
        for feature in range(width):
            if abs(totals[row, feature]) > abs(moves[row, rank]):
                chosen[row, rank], moves[row, rank] = feature, totals[row, feature]
        totals[row, chosen[row, rank]] = 0.0
    return chosen, moves
