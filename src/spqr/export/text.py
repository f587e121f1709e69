"""Reading a category's text in the graph as the estimator reads it."""

import warnings
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from onnx import TensorProto, helper

from spqr.data.features.columns import CategoryColumn
from spqr.errors import DataWarning, InputError
from spqr.export.graph import Graph, Value
from spqr.silence import silenced

# All that `str.strip` removes.
WHITE_SPACE = "".join(filter(str.isspace, map(chr, range(2**16))))
# Places in `every_code`, where a missing value has 0.
_UNSEEN, _FIRST_LEVEL = 1, 2
# The empty text, and what ONNX Runtime makes of Python's missing values.
_SPELLINGS_OF_MISSING = "", "None", "nan", "NaN", "<NA>", "NaT"
# Unicode keeps these two out of texts, for uses such as this.
_MARK = "\ufffe\uffff"
_TEXTS = helper.make_tensor_type_proto(TensorProto.STRING, [None])


def read_levels(graph: Graph, columns: dict[str, CategoryColumn]) -> dict[str, Value]:
    """By the name of its input, each category's place in `every_code`, (n,)."""
    codes = {}
    words = _stripped(graph, list(map(Value, columns))) if columns else []
    for (name, column), word in zip(columns.items(), words, strict=True):
        _check_missing_values(column)
        level = _looked_up(graph, word, _spellings(column), _UNSEEN)
        is_present = _looked_up(graph, Value(name), dict.fromkeys(missing_texts(column), 0), 1)
        codes[name] = graph.add("Cast", graph.add("Mul", level, is_present), to=TensorProto.DOUBLE)
    return codes


def every_code(column: CategoryColumn) -> np.ndarray:
    """The estimator's codes: of a missing value, of an unseen one, and of each level."""
    return np.r_[np.nan, -1, : len(column.levels)]


def missing_texts(column: CategoryColumn) -> list[str]:
    """Those that stand for a missing value. A level keeps its own text."""
    return [text for text in _SPELLINGS_OF_MISSING if text not in column.levels]


def _check_missing_values(column: CategoryColumn) -> None:
    taken = [text for text in _SPELLINGS_OF_MISSING if text in column.levels]
    if not (taken and column.has_missing):
        return
    if "" in taken:
        raise InputError(
            f"Column {column.name!r} has both missing values and empty text, which an ONNX input "
            "cannot tell apart. Replace one of them, and fit again."
        )
    message = (
        f"Column {column.name!r} has both missing values and the level {taken[0]!r}, which is also "
        "how ONNX Runtime spells one. The file reads that as the level: pass missing values as ''."
    )
    warnings.warn(message, DataWarning, stacklevel=2)


def _spellings(column: CategoryColumn) -> dict[str, int]:
    """The stripped texts that the column takes for a level, such as 1.0 or TRUE."""
    texts = [*column.levels, *(f"{level}.0" for level in column.levels)]
    for word in "true", "false":
        texts += map("".join, product(*zip(word, word.upper(), strict=True)))
    with silenced(DataWarning):
        codes = column.codes(pd.Series(texts, dtype=object)).astype(int).tolist()
    return {text: _FIRST_LEVEL + code for text, code in zip(texts, codes, strict=True) if code >= 0}


def _looked_up(graph: Graph, texts: Value, table: dict[str, int], default: int) -> Value:
    table = table or {"": default}  # The operator needs an entry.
    entries = {"keys_strings": list(table), "values_int64s": list(table.values())}
    return graph.add("LabelEncoder", texts, **entries, default_int64=default)


def _stripped(graph: Graph, columns: Sequence[Value]) -> list[Value]:
    """`str.strip` of each column, (n,).

    ONNX Runtime strips only spaces. Other white space is rare, so one loop serves all columns, and
    runs only while a text has any at an end.
    """

    def is_padded(texts: Value) -> Value:
        pattern = f"(?s)[{WHITE_SPACE}].*|.*[{WHITE_SPACE}]"
        padded = graph.add("RegexFullMatch", texts, pattern=pattern)
        count = graph.add("ReduceSum", graph.add("Cast", padded, to=TensorProto.INT64), keepdims=0)
        return graph.add("Greater", count, 0)

    def shorten(texts: Value) -> list[Value]:
        texts = _without_outer_space(graph, texts)
        return [is_padded(texts), texts]

    # Splitting gives no pieces at all unless some text is not blank.
    texts = graph.add("Concat", ["."], *columns, axis=0)
    texts = graph.add("Gather", _split(graph, texts, maxsplit=0)[0], 0, axis=1)
    (texts,) = graph.repeat(shorten, [texts], start=is_padded(texts), kind=_TEXTS)
    texts = graph.add("Slice", texts, [1], graph.add("Shape", texts))
    return graph.add_with_outputs(len(columns), "Split", texts, num_outputs=len(columns))


def _without_outer_space(graph: Graph, texts: Value) -> Value:
    """Takes one character of white space from each end, by splitting at it and a mark beside it."""
    texts = graph.add("StringConcat", [_MARK], texts)
    for space in *WHITE_SPACE, "":
        pieces, count = _split(graph, texts, delimiter=_MARK + space, maxsplit=1)
        rest = graph.add("Gather", pieces, -1, axis=1)
        texts = graph.add("Where", graph.add("Greater", count, 1), rest, texts)
    texts = graph.add("StringConcat", texts, [_MARK])
    for space in *WHITE_SPACE, "":
        texts = graph.add("Gather", _split(graph, texts, delimiter=space + _MARK)[0], 0, axis=1)
    return texts


def _split(graph: Graph, texts: Value, **how: str | int) -> list[Value]:
    """The pieces, (n, most), and their number in each text."""
    return graph.add_with_outputs(2, "StringSplit", texts, **how)
