"""Many steps of one member's training in one call: a prior's form, Adam and the average, fused.

The caller keeps all state, in torch's order. A call copies it into working memory and back.
"""

import math
from typing import NamedTuple

import numpy as np

from spqr.compiled.elementary import cos_sin, exp, log
from spqr.compiled.jit import entry_point, inlined, inner
from spqr.compiled.lanes import (
    HASH_STEP,
    WIDTH,
    Lanes,
    absolute,
    aligned_zeros,
    at_least,
    broadcast,
    floor,
    hashed,
    load,
    sqrt,
    store,
    total,
    where,
)
from spqr.compiled.layout import LOWER, WEIGHT, Layout, Network, padded
from spqr.compiled.network import log_likelihood, validate
from spqr.compiled.noncentred import Scaling, centre, pull_back, scaling
from spqr.model.head import TAIL_BOOST
from spqr.model.network import SplineNetwork
from spqr.model.noncentred import FIRST_NOISE, MeanField, NonCentred

_SPEED, _POWER, _RATE, _TAPER, _KNEE = range(5)
_IS_REAL, _SPREAD, _OFFSET = range(3)
# Moments that decay for long must not become subnormal, which some processors are very slow at.
_NEGLIGIBLE = 1e-30


class Adam(NamedTuple):
    """A member's weights, its `StackedAdam` moments and `RunningAverage`, each as one flat vector.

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

    The parameters are laid out as the network's weights, which a prior's raw variances and then
    any log spreads follow. Without a prior they are those weights, and without noise `z` is they.

    Attributes:
        slots: the place of each of the module's parameters.
        moments: Adam's mean, square and average.
        n_normal, first_variance, first_spread: where the standard normal weights end and the other
            parts start, in lanes.
        variances: each one's speed, and its hyperprior's power, rate, taper and knee, (5, G).
        streams: what a step's key is hashed with for each weight's noise. Empty for no noise.
        noise: whether each is a weight and not padding, its spread, and its noise in this step.
        blocks, keys: the batch at hand.
    """

    network: Network
    scaling: Scaling
    parameters: np.ndarray
    z: np.ndarray
    slots: np.ndarray
    moments: np.ndarray
    n_normal: int
    first_variance: int
    first_spread: int
    variances: np.ndarray
    streams: np.ndarray
    noise: np.ndarray
    blocks: np.ndarray
    keys: np.ndarray


def workspace(model: SplineNetwork | NonCentred, layout: Layout, most_rows: int) -> Workspace:
    """For the members of `model`, in batches of up to `most_rows`."""
    slots, prior, variances = dict(layout.slots), None, aligned_zeros(5, 0)
    if isinstance(model, NonCentred):
        prior, variances = model._variances, _variances(model)
        slots["raw_variance"] = layout.size + np.arange(len(prior))
    first_spread = layout.size + variances.shape[1]
    n_noisy = layout.n_normal * isinstance(model, MeanField)
    streams, noise = aligned_zeros(n_noisy, dtype=np.int64), aligned_zeros(3, n_noisy)
    if isinstance(model, MeanField):
        normal = np.concatenate([slots[name] for name in model.normal()])
        slots["log_spread"], noise[_IS_REAL, normal] = first_spread + normal, 1
        streams[normal] = (FIRST_NOISE + np.arange(len(normal))) * HASH_STEP

    names = [name.removeprefix("network.") for name, _ in model.named_parameters()]
    network, n_blocks = layout.network(variances.shape[1] + n_noisy), math.ceil(most_rows / WIDTH)
    parameters = network.weights if prior is None else aligned_zeros(len(network.weights))
    return Workspace(
        network,
        scaling(prior, layout, variances.shape[1]),
        parameters,
        aligned_zeros(layout.size) if n_noisy else parameters,
        np.concatenate([slots[name] for name in names]).astype(np.uintp),
        aligned_zeros(3, len(parameters)),
        layout.n_normal // WIDTH,
        layout.size // WIDTH,
        first_spread // WIDTH,
        variances,
        streams,
        noise,
        aligned_zeros(n_blocks, network.shape.n_dense + network.shape.n_lookups - LOWER, WIDTH),
        aligned_zeros(n_blocks, WIDTH, dtype=np.int64),
    )


def _variances(model: NonCentred) -> np.ndarray:
    """The spare ones have speed zero, and so stay at one."""
    count = len(model.speed)
    variances = aligned_zeros(5, padded(count + 1, WIDTH))
    variances[_KNEE] = 1
    variances[:, :count] = np.vstack([model.speed, model._variances.hyperprior])
    variances[_POWER] += not isinstance(model, MeanField)
    return variances


@entry_point
def run_batches(
    space: Workspace,
    adam: Adam,
    rows: Rows,
    widenings: np.ndarray,
    totals: np.ndarray,
    learning: bool,
) -> None:
    """Step after each batch if `learning`, and else validate with the scale times `widenings`.

    Args:
        totals: gains the rows' weighted log-likelihood, which validation has for each widening,
            and in its last place their weight.
    """
    _exchange(space, adam, 4 if learning else 1, np.bool_(True))
    for step in range(len(rows.batches)):
        n_rows, weight = _gather(space, rows, step, learning)
        if not n_rows:
            continue
        if learning or step == 0:
            _set_weights(space, rows.keys[step, 0], learning)
        blocks = space.blocks[: (n_rows + WIDTH - 1) // WIDTH]
        totals[-1] += weight
        if learning:
            totals[0] += n_rows * log_likelihood(space.network, blocks, space.keys)
            _step(space, adam, rows.prior_weight)
        else:
            validate(space.network, blocks, space.keys, widenings, totals)
    _exchange(space, adam, 4 if learning else 0, np.bool_(False))


@inner
def _gather(space: Workspace, rows: Rows, step: int, for_mean: bool) -> tuple[int, float]:
    """Fill the blocks with a batch, weighted for its mean or sum. Returns its rows and weight."""
    table, index, keys = rows.table, rows.batches[step], rows.keys[step]
    n_rows, weight = len(index), 0.0
    while n_rows and not keys[n_rows - 1]:
        n_rows -= 1
    n_places = (n_rows + WIDTH - 1) // WIDTH * WIDTH
    # Padding repeats a real row, so that it is as finite as they are.
    for place in range(0, n_places, 4):
        _copy_four(table, index[:n_rows], place, space.blocks)
    for place in range(n_places):
        source, block, lane = min(place, n_rows - 1), np.uintp(place // WIDTH), place % WIDTH
        row = np.uintp(index[source])
        if len(rows.own_input):
            space.blocks[block, space.network.shape.n_dense - 1, lane] = rows.own_input[row]
        relative = table[row, WEIGHT] / rows.mean_weight if place < n_rows else 0.0
        space.blocks[block, WEIGHT, lane] = relative / n_rows if for_mean else relative
        space.keys[block, lane] = keys[source]
        weight += relative
    return n_rows, weight


@inlined
def _copy_four(table: np.ndarray, index: np.ndarray, place: int, blocks: np.ndarray) -> None:
    """The rows from `place` on. Side by side, their waits for memory overlap."""
    block, lane, last = np.uintp(place // WIDTH), place % WIDTH, len(index) - 1
    a, b = np.uintp(index[min(place, last)]), np.uintp(index[min(place + 1, last)])
    c, d = np.uintp(index[min(place + 2, last)]), np.uintp(index[min(place + 3, last)])
    for column in range(np.uintp(table.shape[1])):
        values = table[a, column], table[b, column], table[c, column], table[d, column]
        for k in range(4):
            blocks[block, column, np.uintp(lane + k)] = values[k]


@inlined
def _set_weights(space: Workspace, key: int, learning: bool) -> None:
    parameters, roots, noise = space.parameters, space.scaling.roots, space.noise
    for k in range(len(roots) // WIDTH):
        raw = load(parameters, space.first_variance + k)
        store(roots, k, exp(load(space.variances[_SPEED], k) * raw / 2))
    is_noisy = learning and len(space.streams) > 0
    for k in range(space.n_normal if is_noisy else 0):
        spread = exp(load(parameters, space.first_spread + k))
        offset = load(noise[_IS_REAL], k) * spread * _normal(hashed(space.streams, k, key))
        store(noise[_SPREAD], k, spread)
        store(noise[_OFFSET], k, offset)
        store(space.z, k, load(parameters, k) + offset)
    for k in range(space.n_normal, space.first_variance if is_noisy else 0):
        store(space.z, k, load(parameters, k))
    centre(space.scaling, space.z if is_noisy else parameters, space.network.weights)


@inlined
def _normal(bits: Lanes) -> Lanes:
    """As `MeanField.noise` makes it."""
    high = floor(bits * 2.0**-12)
    cos, _ = cos_sin((bits - 4096 * high + 0.5) * 2.0**-12)
    return sqrt(-2 * log((high + 0.5) * 2.0**-12)) * cos


@inner
def _step(space: Workspace, adam: Adam, prior_weight: float) -> None:
    """Climb the log posterior, from the log-likelihood's gradient, which is then zero again."""
    weights, gradient = space.parameters, space.network.gradient
    _pass_to_prior(space, prior_weight)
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
    mean_rate, square_rate = rates[0] / seen[0], rates[1] / seen[1]
    average_rate = rates[2] / seen[2]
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
def _pass_to_prior(space: Workspace, prior_weight: float) -> None:
    """From the gradient by the weights to that by Z, the raw variances and the log spreads."""
    gradient, variances, noise = space.network.gradient, space.variances, space.noise
    pull_back(space.scaling, space.z, gradient, gradient[space.first_variance * WIDTH :])
    for k in range(variances.shape[1] // WIDTH):
        root, at = load(space.scaling.roots, k), space.first_variance + k
        pull = load(variances[_POWER], k) - load(variances[_RATE], k) / (root * root)
        pull += load(variances[_TAPER], k) / (1 + load(variances[_KNEE], k) / (root * root))
        store(gradient, at, load(variances[_SPEED], k) * (load(gradient, at) - prior_weight * pull))
    for k in range(len(space.streams) // WIDTH):
        spread = load(noise[_SPREAD], k)
        pull = prior_weight * load(noise[_IS_REAL], k) * (spread * spread - 1)
        store(gradient, space.first_spread + k, load(gradient, k) * load(noise[_OFFSET], k) - pull)


@inlined
def _loss_slope(space: Workspace, k: int, prior_weight: float) -> Lanes:
    pull = prior_weight if k < space.n_normal else 0.0
    return pull * load(space.parameters, k) - load(space.network.gradient, k)


@inlined
def _towards(running: Lanes, newest: Lanes, rate: float) -> Lanes:
    return running + rate * (newest - running)


@inner
def _exchange(space: Workspace, adam: Adam, n_vectors: int, inwards: bool) -> None:
    """Copy the weights and then Adam's moments, into the workspace or back."""
    slots, vectors = space.slots, (adam.weights, adam.mean, adam.square, adam.average)
    for k in range(n_vectors):
        outer, own = vectors[k], space.moments[k - 1] if k else space.parameters
        if inwards:
            # A member that diverged leaves NaN in the padding.
            own[:] = 0
        for j in range(len(slots)):
            if inwards:
                own[slots[j]] = outer[j]
            else:
                outer[j] = own[slots[j]]
