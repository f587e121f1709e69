"""Traced operators beside torch's own, on values that a well-behaved model would not reach."""

import math

import numpy as np
import onnxruntime
import pytest
import torch
from onnx import TensorProto, helper
from torch.nn import functional

from spqr.export.graph import Graph, Value
from spqr.export.stand_in import ROWS, StandIn
from spqr.export.tracing import Tracer

SIZES = torch.tensor([0, 1e-6, 0.3, 1, 2.5, 40, 600, math.inf], dtype=torch.float64)
X = torch.stack([SIZES, -SIZES, SIZES.flip(0)], dim=1)


def graph_of(function):
    graph = Graph(["x", "y"])
    with Tracer(graph, graph.add("Shape", Value("x"), end=1)):
        y = function(StandIn(Value("x"), (ROWS, 3)))
    ends = [[helper.make_tensor_value_info(name, TensorProto.DOUBLE, None)] for name in "xy"]
    return graph.finish(*ends, {"y": y.value})


def traced(function):
    session = onnxruntime.InferenceSession(graph_of(function).SerializeToString())
    return session.run(None, {"x": X.numpy()})[0]


FUNCTIONS = {
    "asinh": torch.asinh,
    "sinh": torch.sinh,
    "expm1": torch.expm1,
    "sigmoid": torch.sigmoid,
    "logsigmoid": functional.logsigmoid,
    "softplus": functional.softplus,
    "clamp to the unit interval": lambda x: x.clamp(0, 1),
    "clamp with torch's defaults": lambda x: x.clamp(-1, 1),
    "clamp at one end": lambda x: x.clamp(0.1, math.inf),
    "a number that single precision lacks": lambda x: (0.1 - x).masked_fill(x > 2, 0.7),
    "sort": lambda x: x.sort().values,
    "flip": lambda x: x.flip(-1),
    "transposed matrix and vector": lambda x: x.clamp(-9, 9).mT.exp().mT @ SIZES[2:5],
    "reshaping that cancels": lambda x: torch.stack(x.unbind(1), 1) + x.view(-1).view(-1, 3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_operator_gives_what_torch_does(name):
    function = FUNCTIONS[name]
    np.testing.assert_allclose(traced(function), function(X).numpy(), rtol=1e-9, atol=1e-15)


def test_a_single_number_has_all_axes_so_that_one_row_is_quick():
    graph = graph_of(lambda x: (2 * x).masked_fill(x > 1, 0.5)).graph
    assert [constant.dims for constant in graph.initializer] == [[1, 1]] * 3


def test_code_cannot_branch_on_the_numbers():
    with pytest.raises(RuntimeError):
        traced(lambda x: x if x[:, 0].sum(0) > 0 else -x)


def test_an_unknown_operator_is_named():
    with pytest.raises(NotImplementedError, match="lgamma has no translation"):
        traced(torch.lgamma)
