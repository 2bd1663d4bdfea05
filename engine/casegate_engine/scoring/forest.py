"""Scores a forest without walking it, by leaf bit-masks (QuickScorer, Lucchese et al. 2015).

The splits cut each feature into bins. For each bin and tree, a mask has a bit for every leaf
that a value in that bin could still reach. AND the masks of a row's bins: in each tree, the
lowest bit left is the row's leaf. That is a few vector instructions a feature, and no branches.
"""

from collections import defaultdict

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from casegate_engine.arrays import Floats, Integers, compiled
from casegate_engine.scoring.trees import MAX_LEAVES, Split, Tree, read_trees

# LightGBM reads anything this small as zero.
_ZERO = float(np.float32(1e-35))
_ALL_LEAVES = 0xFFFFFFFF
_BLOCK_ROWS = 256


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
        self._masks = np.concatenate([masks for _, masks in tables])
        self._starts = np.cumsum([0] + [len(edges) for edges, _ in tables])
        self._categorical = np.array(
            [any(split.categories is not None for _, split in splits[f]) for f in range(features)]
        )
        self._values = np.zeros((len(trees), MAX_LEAVES))
        for number, tree in enumerate(trees):
            self._values[number, : len(tree.leaves)] = [leaf.value for leaf in tree.leaves]
        self._moves = _pack_moves(trees)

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
    if np.isnan(value):
        return end - 1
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
    features, rows = matrix.shape
    trees = len(values)
    margins = np.empty(rows)
    leaves = np.empty((rows, trees), np.uint8)
    used = np.flatnonzero(starts[1:] > starts[:features])
    bins = np.empty((_BLOCK_ROWS, len(used)), np.uint32)
    reachable = np.empty(trees, np.uint32)
    for first in range(0, rows, _BLOCK_ROWS):
        block = min(_BLOCK_ROWS, rows - first)
        for place, feature in enumerate(used):
            start, end, kind = starts[feature], starts[feature + 1], categorical[feature]
            for row in range(block):
                bins[row, place] = _bin_of(matrix[feature, first + row], kind, edges, start, end)
        for row in range(block):
            reachable[:] = _ALL_LEAVES
            for place in range(len(used)):
                found = bins[row, place]
                for tree in range(trees):
                    reachable[tree] &= masks[found, tree]
            margin = 0.0
            for tree in range(trees):
                leaf = trailing_zeros(reachable[tree])
                leaves[first + row, tree] = leaf
                margin += values[tree, leaf]
            margins[first + row] = margin
    return margins, leaves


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
