"""A user's backbone in the model file: its weights, and no code.

The tensors of the first copy are `0.*`. A later copy has only those in which it differs. `check`
is what the copies give for some made-up rows, by which a module that has the right weights and yet
computes something else is refused.
"""

from typing import Any

import numpy as np
import torch

from spqr.errors import InputError
from spqr.model.backbone import Backbones, Feed, Maker


def encode_backbones(backbones: Backbones) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    distinct = list(dict.fromkeys(backbones.copies))
    states = [each.state_dict() for each in distinct]
    tensors = {
        f"{place}.{name}": value.numpy()
        for place, state in enumerate(states)
        for name, value in state.items()
        if not (place and torch.equal(value, states[0][name]))
    }
    if (outputs := Backbones(distinct, backbones.feed).outputs()) is not None:
        tensors["check"] = outputs.numpy()
    places = list(map(distinct.index, backbones.copies))
    return {"name": backbones.name, "of_members": places}, tensors


def decode_backbones(
    description: dict[str, Any], tensors: dict[str, np.ndarray], maker: Maker | None, feed: Feed
) -> Backbones:
    name, places = description["name"], description["of_members"]
    if maker is None:
        raise InputError(
            f"This model's backbone is a {name}, and a model file holds no code. Make one, and "
            "pass it as spqr.load(path, backbone=...), or as backbone=... on the command line. "
            "Its weights come from the file."
        )
    states: list[dict[str, Any]] = [{} for _ in range(max(places) + 1)]
    for key, value in tensors.items():
        if key != "check":
            place, _, own = key.partition(".")
            states[int(place)][own] = torch.from_numpy(value)
    check = torch.from_numpy(tensors["check"]) if "check" in tensors else None
    backbones = Backbones.restored(maker, feed, [states[0] | state for state in states], check)
    return backbones.requires_grad_(False).of_members(places)
