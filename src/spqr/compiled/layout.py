"""Where the compiled network keeps each unit and each weight, and its working memory.

A layer is a matrix with a row per input and a last row for the bias, whose input is a constant.
Both its sides are padded with zeros to whole tiles. Each level of a lookup is one more row of the
first layer.
"""

import math
from typing import NamedTuple

import numpy as np

from spqr.compiled.lanes import TILE, WIDTH, aligned_zeros
from spqr.model.network import Architecture

ACTIVATIONS = "tanh", "relu", "sigmoid", "silu", "rising_silu"
# The gradient by the weights is summed over this many blocks at once, which stay in cache.
PANEL = 256 // WIDTH
# The columns of a block of data that follow the network's inputs.
LOWER, UPPER, ENTRY, WEIGHT = -4, -3, -2, -1


class Shape(NamedTuple):
    """A network's sizes and settings.

    Attributes:
        n_dense, n_lookups: the columns of the data that hold numbers, and that hold levels.
        n_embedded, n_terms: how many numbers have cosine terms, and how many each has.
        n_units: over all layers, with their padding.
        table, tails, embedding: where these start among the weights. `tails` is −1 if fixed.
        activation: an index into `ACTIVATIONS`.
        warp: the least scale, which is zero for the paper's model, and the ends of the support.
    """

    n_dense: int
    n_lookups: int
    n_embedded: int
    n_terms: int
    n_knots: int
    n_units: int
    table: int
    tails: int
    embedding: int
    activation: int
    dropout: tuple[float, float]
    warp: tuple[float, float, float]
    least_tail: float


class Network(NamedTuple):
    """One member, ready to run.

    Attributes:
        layers: each one's first unit, inputs, outputs and first weight, (L, 4).
        weights, gradient: the weights, and the log-likelihood's gradient by them so far.
        mask: the factors on each weight where it is negative and where not, (2, size); empty for
            a network without `directions`.
        masked: the weights as they act. Without a mask it is `weights` itself.
        values, deltas: each unit's value, and the log-likelihood's derivative by its input,
            ((PANEL + 1) × units, WIDTH). The last block's room is spare.
        slopes: of each unit's value by its input, in the block at hand, (units, WIDTH).
    """

    shape: Shape
    layers: np.ndarray
    weights: np.ndarray
    gradient: np.ndarray
    mask: np.ndarray
    masked: np.ndarray
    values: np.ndarray
    deltas: np.ndarray
    slopes: np.ndarray


class Layout:
    """Maps a `SplineNetwork` to a compiled `Network`.

    Attributes:
        slots: for each parameter by name, the place of each of one member's values in `weights`.
        flat_slots: the same for the flat layout of `model.layout`, (d,).
        n_normal: how many weights come first, which are standard normal under MAP.
        size: how many there are, in whole lanes.
    """

    def __init__(self, design: Architecture) -> None:
        self._design = design
        self.slots: dict[str, np.ndarray] = {}
        n_cosines = design.embedding * design.embedded_features
        layers, unit, weight = [], 0, 0
        inputs = len(design.dense_inputs)
        for outputs in design.widths[1:]:
            layers.append((unit, inputs, outputs, weight))
            height = padded(inputs + 1, TILE)
            unit, weight, inputs = unit + height, weight + height * padded(outputs, TILE), outputs
        self._layers = np.array(layers, np.intp)
        self._n_units = unit + padded(inputs, TILE)
        n_levels = design.widths[0] - len(design.dense_inputs)

        table, tails = weight, weight + n_levels * padded(design.widths[1], TILE)
        self.n_normal = padded(tails + design.n_tails, WIDTH)
        self.size = self.n_normal + padded(3 * n_cosines, WIDTH)
        linear = [self._place_layer(depth, table) for depth in range(len(layers))]
        self.slots["raw_tails"] = tails + np.arange(design.n_tails)
        self.flat_slots = np.concatenate([*linear, self.slots["raw_tails"]]).astype(np.uintp)
        for k, name in enumerate(("frequency", "phase", "amplitude") if n_cosines else ()):
            self.slots[f"embedding.{name}"] = self.n_normal + 3 * np.arange(n_cosines) + k

        self._mask = aligned_zeros(2, self.size if design.directions else 0)
        self._mask[:] = 1
        for depth, mask in enumerate(design.masks()):
            self._mask[:, self.slots[f"layers.{depth}.weight"]] = mask.flatten(1)

        self._shape = Shape(
            n_dense=len(design.dense_inputs) - n_cosines,
            n_lookups=len(design.lookups),
            n_embedded=design.embedded_features,
            n_terms=design.embedding,
            n_knots=design.n_knots,
            n_units=self._n_units,
            table=table,
            tails=tails if design.n_tails else -1,
            embedding=self.n_normal,
            activation=ACTIVATIONS.index(design.acting_activation),
            dropout=design.dropout,
            warp=(design.warp.min_scale if design.warp else 0.0, *design.support),
            least_tail=design.warp.least_tail if design.warp else 1.0,
        )

    def network(self, spare: int = 0) -> Network:
        """New working memory, with `spare` more weights at the end that the network ignores."""
        weights = aligned_zeros(self.size + spare)
        return Network(
            self._shape,
            self._layers,
            weights=weights,
            gradient=aligned_zeros(self.size + spare),
            mask=self._mask,
            masked=aligned_zeros(self.size) if self._mask.size else weights,
            values=aligned_zeros((PANEL + 1) * self._n_units, WIDTH),
            deltas=aligned_zeros((PANEL + 1) * self._n_units, WIDTH),
            slopes=aligned_zeros(self._n_units, WIDTH),
        )

    def table(self, x: np.ndarray, intervals: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Rows as the network reads them: the inputs, then `LOWER`, `UPPER`, `ENTRY` and `WEIGHT`.

        x is compact, and holds no unseen level. A level becomes its row in the table of lookups.
        """
        table = np.full((len(x), x.shape[1] - LOWER), -np.inf, np.float32)
        with np.errstate(over="ignore"):  # It makes the likelihood NaN, which every caller checks.
            table[:, :LOWER], table[:, WEIGHT] = x, weight
            table[:, LOWER : LOWER + intervals.shape[1]] = rounded(intervals)
        sizes = [len(lookup.shares) for lookup in self._design.lookups]
        table[:, self._shape.n_dense : LOWER] += np.cumsum([0, *sizes])[:-1]
        return table

    def _place_layer(self, depth: int, table: int) -> np.ndarray:
        _, inputs, outputs, weight = self._layers[depth]
        stride = padded(outputs, TILE)
        is_dense = np.ones(self._design.widths[depth] + 1, bool)
        if depth == 0:
            is_dense[1:] = np.isin(np.arange(len(is_dense) - 1), self._design.dense_inputs)
        own, levels = np.roll(np.arange(inputs + 1), 1), np.arange((~is_dense).sum())
        starts = np.empty(len(is_dense), np.intp)
        starts[is_dense], starts[~is_dense] = weight + own * stride, table + levels * stride
        slots = starts + np.arange(outputs)[:, None]
        self.slots[f"layers.{depth}.bias"] = slots[:, 0]
        self.slots[f"layers.{depth}.weight"] = slots[:, 1:].ravel()
        return slots.ravel()


def rounded(intervals: np.ndarray) -> np.ndarray:
    """`TargetScale.intervals` in float32. No interval becomes a point, and no entry an exit."""
    ends = np.where(np.isinf(intervals), intervals, intervals.clip(-1e15, 1e15)).astype(np.float32)
    collapsed = (intervals[:, 0] < intervals[:, 1]) & (ends[:, 0] == ends[:, 1])
    ends[collapsed, 1] = np.nextafter(ends[collapsed, 1], np.inf)
    ends[:, 2:] = np.minimum(ends[:, 2:], np.nextafter(ends[:, 1:2], -np.inf))
    return ends


def blocks_of(table: np.ndarray) -> np.ndarray:
    """(blocks, columns, WIDTH). The last is filled up with copies of real rows, of weight zero."""
    n_blocks = math.ceil(len(table) / WIDTH)
    blocks = aligned_zeros(n_blocks, table.shape[1], WIDTH)
    for index, column in enumerate(table.T):
        blocks[:, index] = np.resize(column, (n_blocks, WIDTH))
    blocks[-1, WEIGHT, len(table) - (n_blocks - 1) * WIDTH :] = 0
    return blocks


def padded(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple
