"""What tells one run from another, so that a fit resumes itself and nothing else."""

import hashlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from spqr.job import Job
from spqr.options import Options

# Raise it when the same fields come to mean another run.
VERSION = 1
# The same for `AdaptiveSPQR` alone, whose guide is fitted again when it resumes.
_ADAPTIVE_RULES = 2
# The same network, computed another way.
_DERIVED = ("lookups",)

Folds = Sequence[np.ndarray] | None


def identity(job: Job, held_out: Folds) -> dict[str, Any]:
    """Plain JSON. A field at its default is left out, so that a new one orphans no checkpoint."""
    fields = {
        "version": VERSION,
        "method": job.method.name,
        "rules": _ADAPTIVE_RULES if job.architecture.warp else None,
        "data": job.sample.identity(),
        "network": _chosen(job.architecture, _DERIVED),
        "prior": job.prior and _chosen(job.prior),
        "options": _chosen(job.options, job.method.incidental),
        "likelihood_weight": None if job.likelihood_weight == 1 else job.likelihood_weight,
        "pilot": job.pilot and _chosen(job.pilot.options),
        "folds": [hashlib.sha256(rows.tobytes()).hexdigest() for rows in held_out or ()] or None,
    }
    return {name: value for name, value in fields.items() if value is not None}


def _chosen(options: Options, ignored: Collection[str] = ()) -> dict[str, Any]:
    return options.model_dump(mode="json", exclude_defaults=True, exclude=set(ignored))


def released_digest(job: Job, held_out: Folds) -> str:
    """The name that spqr 0.1.0 gave this run: a hash of the `repr` that its settings had then.

    Never change its result. Whatever was added since counts once it leaves its default, and so
    makes a name that 0.1.0 gave to no run.
    """

    def show(name: str, group: Any, fields: str, ignored: Collection[str] = (), **as_: str) -> str:
        if group is None:
            return "None"
        texts = {field: as_.get(field) or repr(getattr(group, field)) for field in fields.split()}
        texts |= _chosen(group, [*texts, *ignored])
        return f"{name}({', '.join(f'{field}={text}' for field, text in texts.items())})"

    def as_tuple(texts: list[str]) -> str:
        return f"({', '.join(texts)}{',' if len(texts) == 1 else ''})"

    sample, options = job.sample, job.options
    columns = [
        show("CategoryColumn", column, "kind name levels shares")
        if column.kind == "category"
        else show("NumberColumn", column, "kind name centre spread fill has_missing softened")
        for column in sample.features.columns
    ]
    encoding = show(
        "FeatureEncoding", sample.features, "columns named", ["limits"], columns=as_tuple(columns)
    )
    encoding += show("TargetScale", sample.target, "name centre spread lower upper", ["margins"])
    encoding += "".join(
        sorted(sample.identity().keys() - {"features", "target", "codes", "y", "weight", "groups"})
    )
    data = hashlib.sha256(encoding.encode())
    for array in (*sample.codes.T, sample.y, sample.weight, sample.units.groups):
        if array is not None:
            data.update(array.tobytes())

    architecture = show(
        "Architecture",
        job.architecture,
        "n_features n_knots hidden activation members dropout batchnorm embedding n_embedded warp",
        _DERIVED,
        warp=show("Warp", job.architecture.warp, "min_scale lower upper"),
    )
    prior = show("Prior", job.prior, "kind a_lambda b_lambda a_sigma b_sigma")
    if job.method.runs_chains:
        fields = (
            "algorithm step_size metric target_accept max_tree_depth integration_time engine "
            "iterations warmup thin chains"
        )
        engine = repr(options.model_dump()["engine"].replace("torch", "pyro"))
        rest = [show("SamplerOptions", options, fields, engine=engine)]
    else:
        fields = "lr epochs batch_size valid_fraction patience max_grad_norm averaging"
        rest = [show("TrainingOptions", options, f"{fields} relevance_speed", ["engine"])]
    if held_out is not None:
        rest.append(repr([rows.tobytes() for rows in held_out]))
    text = as_tuple(
        [repr(data.hexdigest()), repr(job.method.name), architecture, prior, as_tuple(rest)]
    )
    return hashlib.sha256(text.encode()).hexdigest()[:10]
