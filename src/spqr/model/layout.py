"""A network's weights as one flat vector.

It runs layer after layer, each unit's bias and then its weights. Learned tail indices come last.
"""

from itertools import pairwise

import numpy as np
from torch import Tensor

from spqr.model.network import Architecture, SplineNetwork


def layer_shapes(design: Architecture) -> list[tuple[int, int]]:
    """Each layer's outputs, and its inputs plus one."""
    return [(outputs, inputs + 1) for inputs, outputs in pairwise(design.widths)]


def exchangeable_groups(design: Architecture) -> np.ndarray:
    """A label per weight, (d,): per input and tail, and per layer for its biases and the rest."""
    labels, first = [], 0
    for depth, (outputs, columns) in enumerate(layer_shapes(design)):
        of_columns = first + (np.arange(columns) if depth == 0 else np.arange(columns) > 0)
        labels.append(np.tile(of_columns, outputs))
        first = of_columns[-1] + 1
    return np.concatenate([*labels, first + np.arange(design.n_tails)])


def flatten(network: SplineNetwork) -> Tensor:
    """The weights of each member as they act, (S, d)."""
    design, state = network.architecture, network._masked_state()
    weights = state["layers.0.weight"].new_empty(design.members, design.n_weights)
    for name, view in unflatten(design, weights).items():
        view.copy_(state[name])
    return weights


def unflatten(design: Architecture, weights: Tensor) -> dict[str, Tensor]:
    """A state dict of S members, as views of `weights`, (S, d)."""
    shapes = layer_shapes(design)
    state: dict[str, Tensor] = {}
    sizes = [outputs * columns for outputs, columns in shapes]
    *layers, tails = weights.split([*sizes, design.n_tails], dim=1)
    for depth, (layer, shape) in enumerate(zip(layers, shapes, strict=True)):
        bias, weight = layer.unflatten(1, shape).split([1, shape[1] - 1], dim=2)
        state |= {f"layers.{depth}.weight": weight, f"layers.{depth}.bias": bias}
    return state | {"raw_tails": tails} if design.n_tails else state


def network_of(design: Architecture, weights: Tensor) -> SplineNetwork:
    """A frozen network whose members are the rows of `weights`, (S, d)."""
    state = {name: value.contiguous() for name, value in unflatten(design, weights).items()}
    return SplineNetwork.from_weights(design, state)
