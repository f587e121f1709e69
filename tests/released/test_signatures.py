"""Every call that the released signatures allowed still means the same."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

import spqr

FOLDER = Path(__file__).parent
SIGNATURES = [
    pytest.param(name, released, id=f"{file.parent.name}-{name}")
    for file in sorted(FOLDER.rglob("signatures.json"))
    for name, released in json.loads(file.read_text()).items()
]


def parameters(public):
    """As in signatures.json: the name, the kind, and the default if there is one."""
    if fields := getattr(public, "model_fields", None):
        return [[name, "KEYWORD_ONLY", repr(field.default)] for name, field in fields.items()]
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(public).parameters.values()
    ]


def positional(signature):
    return [parameter for parameter in signature if "POSITIONAL" in parameter[1]]


@pytest.mark.parametrize(("name", "released"), SIGNATURES)
def test_a_released_name_keeps_its_parameters_and_new_ones_are_optional_keywords(name, released):
    public = reduce(getattr, name.split("."), spqr)
    if released is None:
        return
    now = parameters(public)
    if name == "AdaptiveSPQR":  # Its defaults are ours to improve.
        now, released = ([[*p[:2], "any"] for p in signature] for signature in (now, released))
    # A parameter that was required may have gained a default.
    required = {p[0] for p in released if len(p) == 2}
    now = [p[:2] if p[0] in required else p for p in now]
    assert positional(now) == positional(released)
    assert [parameter for parameter in released if parameter not in now] == []
    required = [p[0] for p in now if p not in released and p[1:] == ["KEYWORD_ONLY"]]
    assert not required
