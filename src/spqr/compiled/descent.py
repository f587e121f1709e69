"""Many steps of one member's training in one call: `NonCentred` and `StackedAdam`, fused.

The caller keeps all state, in torch's order. A call copies it into working memory and back.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spqr.compiled.elementary import exp
from spqr.compiled.jit import entry_point, inlined, inner, summing
from spqr.compiled.lanes import (
    WIDTH,
    Lanes,
    absolute,
    aligned_zeros,
    at_least,
    broadcast,
    load,
    sqrt,
    store,
    total,
    where,
)
from spqr.compiled.layout import WEIGHT, Layout, Network, padded
from spqr.compiled.network import log_likelihood
from spqr.model.network import TAIL_BOOST, SplineNetwork
from spqr.model.noncentred import NonCentred

_SPEED, _SHAPE, _RATE, _ROOT = range(4)
# Moments that decay for long must not become subnormal, which some processors are very slow at.
_NEGLIGIBLE = 1e-30


class Adam(NamedTuple):
    """A member's weights and `StackedAdam`'s state for it, in the order of its parameters.

    Attributes:
        rates, seen: of the mean, the square and the average, (3,).
        max_norm: of the gradient; infinite for no clipping.
    """

    weights: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    average: np.ndarray
    seen: np.ndarray
    rates: np.ndarray
    lr: float
    epsilon: float
    max_norm: float


class Rows(NamedTuple):
    """Some batches of one member.

    Attributes:
        table: of `Layout.table`.
        own_input: the member's values of the last dense input, (n,); empty to use the table's.
        batches, keys: the rows of each batch, and their keys, (steps, B). A key of zero marks the
            padding at a batch's end.
        mean_weight: over the member's rows, by which their weights are divided.
        prior_weight: the prior's share in a step's loss.
    """

    table: np.ndarray
    own_input: np.ndarray
    batches: np.ndarray
    keys: np.ndarray
    mean_weight: float
    prior_weight: float


class Workspace(NamedTuple):
    """What one thread trains in, one member after another.

    The raw variances of a prior follow the network's own weights.

    Attributes:
        slots: the place of each of the module's parameters among the network's weights.
        moments: Adam's mean, square and average, laid out as those.
        n_normal, first_variance: where the standard normal weights end and the variances start,
            in lanes.
        variances: each one's speed, shape, rate and square root, (4, G).
        columns: for each column of the prior its row in `network.scales`, its first weight, its
            number of weights, and the two variances whose product it has, (C, 5).
        blocks, keys: the batch at hand.
    """

    network: Network
    slots: np.ndarray
    moments: np.ndarray
    n_normal: int
    first_variance: int
    variances: np.ndarray
    columns: np.ndarray
    blocks: np.ndarray
    keys: np.ndarray


def workspace(model: SplineNetwork | NonCentred, layout: Layout, most_rows: int) -> Workspace:
    """For the members of `model`, in batches of up to `most_rows`."""
    variances, columns = aligned_zeros(4, 0), np.empty((0, 5), np.uintp)
    slots = dict(layout.slots)
    if isinstance(model, NonCentred):
        variances, columns = _prior(model, layout)
        slots["raw_variance"] = layout.size + np.arange(len(model.speed))
    names = [name.removeprefix("network.") for name, _ in model.named_parameters()]
    network, n_blocks = layout.network(spare=variances.shape[1]), math.ceil(most_rows / WIDTH)
    return Workspace(
        network,
        np.concatenate([slots[name] for name in names]).astype(np.uintp),
        aligned_zeros(3, len(network.weights)),
        layout.n_normal // WIDTH,
        layout.size // WIDTH,
        variances,
        columns,
        aligned_zeros(n_blocks, network.shape.n_dense + network.shape.n_lookups + 3, WIDTH),
        aligned_zeros(n_blocks, WIDTH, dtype=np.int64),
    )


def _prior(model: NonCentred, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """A spare variance of speed zero stays at one, and is the σ² of a prior that has none."""
    prior, count = model._variances, len(model.speed)
    variances = aligned_zeros(4, padded(count + 1, WIDTH))
    variances[:_ROOT, :count] = [part.numpy() for part in (model.speed, prior.shape, prior.rate)]
    layerwise: Sequence[int] = prior.layerwise or [count] * len(layout.rows)
    layers = [
        np.column_stack([rows, local, np.full(len(rows), shared)])
        for rows, local, shared in zip(layout.rows, prior.local, layerwise, strict=True)
    ]
    return variances, np.vstack(layers).astype(np.uintp)


@entry_point
def run_batches(
    space: Workspace, adam: Adam, rows: Rows, widening: float, learning: bool
) -> tuple[float, float]:
    """Go through the batches with the scale times `widening`. If `learning`, step after each.

    Returns:
        The weighted sum of the rows' negative log-likelihoods, and the sum of their weights.
    """
    network = space.network
    _exchange(space, adam, 4 if learning else 1, np.bool_(True))
    loss = weight = 0.0
    for step in range(len(rows.batches)):
        n_rows, batch_weight = _gather(space, rows, step)
        if not n_rows:
            continue
        if learning or step == 0:
            _set_scales(space)
        blocks = space.blocks[: (n_rows + WIDTH - 1) // WIDTH]
        loss -= n_rows * log_likelihood(network, blocks, space.keys, learning, widening)
        weight += batch_weight
        if learning:
            _step(space, adam, rows.prior_weight)
    _exchange(space, adam, 4 if learning else 0, np.bool_(False))
    return loss, weight


@inner
def _gather(space: Workspace, rows: Rows, step: int) -> tuple[int, float]:
    """Fill the blocks with a batch, weighted for its mean. Returns its rows and their weight."""
    table, index, keys, mean_weight = (
        rows.table,
        rows.batches[step],
        rows.keys[step],
        rows.mean_weight,
    )
    n_rows, weight = len(index), 0.0
    while n_rows and not keys[n_rows - 1]:
        n_rows -= 1
    for place in range((n_rows + WIDTH - 1) // WIDTH * WIDTH):
        # Padding repeats a real row, so that it is as finite as they are.
        source, block, lane = min(place, n_rows - 1), np.uintp(place // WIDTH), place % WIDTH
        row = np.uintp(index[source])
        for column in range(np.uintp(table.shape[1])):
            space.blocks[block, column, lane] = table[row, column]
        if len(rows.own_input):
            space.blocks[block, space.network.shape.n_dense - 1, lane] = rows.own_input[row]
        relative = table[row, WEIGHT] / mean_weight if place < n_rows else 0.0
        space.blocks[block, WEIGHT, lane], space.keys[block, lane] = relative / n_rows, keys[source]
        weight += relative
    return n_rows, weight


@inlined
def _set_scales(space: Workspace) -> None:
    weights, roots, columns = space.network.weights, space.variances[_ROOT], space.columns
    for k in range(len(roots) // WIDTH):
        raw = load(weights, space.first_variance + k)
        store(roots, k, exp(load(space.variances[_SPEED], k) * raw / 2))
    for c in range(len(columns)):
        space.network.scales[columns[c, 0]] = roots[columns[c, 3]] * roots[columns[c, 4]]


@inner
def _step(space: Workspace, adam: Adam, prior_weight: float) -> None:
    """Climb the log posterior, from the log-likelihood's gradient, which is then zero again."""
    weights, gradient = space.network.weights, space.network.gradient
    _pass_to_variances(space, prior_weight)
    squares = broadcast(0)
    for k in range(len(weights) // WIDTH):
        slope = _loss_slope(space, k, prior_weight)
        squares += slope * slope
    norm = math.sqrt(total(squares))
    if norm == 0:
        return

    seen, rates, shrink = adam.seen, adam.rates, 1 / max(norm / adam.max_norm, 1.0)
    for k in range(3):
        seen[k] += rates[k] * (1 - seen[k])
    mean_rate, square_rate, average_rate = (
        rates[0] / seen[0],
        rates[1] / seen[1],
        rates[2] / seen[2],
    )
    means, squares_so_far, averages = space.moments[0], space.moments[1], space.moments[2]
    lr, epsilon = adam.lr, adam.epsilon
    for k in range(len(weights) // WIDTH):
        slope = shrink * _loss_slope(space, k, prior_weight)
        mean = _towards(load(means, k), slope, mean_rate)
        square = at_least(
            _towards(load(squares_so_far, k), slope * slope, square_rate), _NEGLIGIBLE
        )
        weight = load(weights, k) - lr * mean / (sqrt(square) + epsilon)
        store(gradient, k, broadcast(0))
        store(means, k, where(absolute(mean) < _NEGLIGIBLE, 0, mean))
        store(squares_so_far, k, square)
        store(weights, k, weight)
        if average_rate:
            store(averages, k, _towards(load(averages, k), weight, average_rate))
    left = space.network.shape.tails
    if left >= 0:
        boost = 0.0
        for j in range(left, left + 2):
            boost += TAIL_BOOST / 2 * lr * means[j] / (math.sqrt(squares_so_far[j]) + epsilon)
        for j in range(left, left + 2):
            weights[j] -= boost
            averages[j] -= average_rate * boost


@inlined
def _pass_to_variances(space: Workspace, prior_weight: float) -> None:
    """The gradient by a column's log scale is Σ Z ∂/∂Z, and half of it goes to each variance."""
    weights, gradient, columns = space.network.weights, space.network.gradient, space.columns
    first = np.uintp(space.first_variance * WIDTH)
    for c in range(len(columns)):
        half = _dot(weights, gradient, columns[c, 1], columns[c, 2]) / 2
        gradient[first + columns[c, 3]] += half
        gradient[first + columns[c, 4]] += half
    variances = space.variances
    for k in range(variances.shape[1] // WIDTH):
        root, at = load(variances[_ROOT], k), space.first_variance + k
        pull = load(variances[_SHAPE], k) + 1 - load(variances[_RATE], k) / (root * root)
        store(gradient, at, load(variances[_SPEED], k) * (load(gradient, at) - prior_weight * pull))


@inlined
def _loss_slope(space: Workspace, k: int, prior_weight: float) -> Lanes:
    pull = prior_weight if k < space.n_normal else 0.0
    return pull * load(space.network.weights, k) - load(space.network.gradient, k)


@inlined
def _towards(running: Lanes, newest: Lanes, rate: float) -> Lanes:
    return running + rate * (newest - running)


@summing
def _dot(a: np.ndarray, b: np.ndarray, start: int, count: int) -> np.float32:
    result = np.float32(0)
    for j in range(start, start + count):
        result += a[j] * b[j]
    return result


@inner
def _exchange(space: Workspace, adam: Adam, n_vectors: int, inwards: bool) -> None:
    """Copy the weights and then Adam's moments, into the workspace or back."""
    slots, vectors = space.slots, (adam.weights, adam.mean, adam.square, adam.average)
    for k in range(n_vectors):
        outer, own = vectors[k], space.moments[k - 1] if k else space.network.weights
        if inwards:
            # A member that diverged leaves NaN in the padding.
            own[:] = 0
        for j in range(len(slots)):
            if inwards:
                own[slots[j]] = outer[j]
            else:
                outer[j] = own[slots[j]]
