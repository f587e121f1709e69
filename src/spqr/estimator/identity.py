"""What tells one run from another, so that a fit resumes itself and a sweep skips its own jobs."""

import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from spqr.estimator.signature import POSITIONAL, arguments_of
from spqr.job import Job
from spqr.methods import METHODS, Method
from spqr.options import HardwareOptions, Options
from spqr.run_folder import short_hash

# Change a model's when the same settings come to give other answers: its sweep jobs run again.
_RESULTS_REVISION = {"spqr": "0.1.0", "adaptive": "0.3.0"}
# Raise this too if it comes to train otherwise: its unfinished checkpoints are then not resumed.
_TRAINING_REVISION = {"spqr": None, "adaptive": 2}

Folds = Sequence[np.ndarray] | None


def identity(job: Job, held_out: Folds) -> dict[str, Any]:
    """Of a fit's checkpoints, as plain JSON."""
    fields = {
        "version": 1,
        "method": job.method.name,
        "rules": _TRAINING_REVISION["adaptive" if job.architecture.warp else "spqr"],
        "data": job.sample.identity(),
        "network": _chosen(job.architecture, ["lookups"]),  # They only compute it another way.
        "prior": job.prior and _chosen(job.prior),
        "options": _chosen(job.options, _incidental(job.method)),
        "likelihood_weight": None if job.likelihood_weight == 1 else job.likelihood_weight,
        "pilot": job.pilot and _chosen(job.pilot.options),
        "folds": [hashlib.sha256(rows.tobytes()).hexdigest() for rows in held_out or ()] or None,
    }
    return {name: value for name, value in fields.items() if value is not None}


def sweep_identity(
    verb: str, settings: Mapping, swept: Mapping, data: str | None, files: Sequence[str] = ()
) -> list[Any]:
    """Of a sweep's job, from its settings by key. An incidental one counts where it is swept.

    `data` and `files` are the digests of the table and of the other files that the job reads.
    """
    model, method = settings["model.name"], METHODS[settings["method.name"]]
    options = {option.key: option for option in arguments_of(model).values()}
    never = {"out", "verbose", "fitted", "warm_start"}  # The old model counts by its digest.
    idle = {*never, "trainer", *(k for k, it in options.items() if it.name in _incidental(method))}
    # Stored names need the positional arguments to count at their defaults too.
    neutral = {k: json.dumps(it.default) for k, it in options.items() if it.name not in POSITIONAL}
    kept = {k: v for k, v in settings.items() if k not in idle and json.dumps(v) != neutral.get(k)}
    kept |= {key: text for key, text in swept.items() if key in idle - never}
    return [_RESULTS_REVISION[model], verb, kept, data, *files]


def _chosen(options: Options, ignored: Collection[str] = ()) -> dict[str, Any]:
    """A field at its default is left out, so that a new one orphans no run."""
    return options.model_dump(mode="json", exclude_defaults=True, exclude=set(ignored))


def _incidental(method: Method) -> set[str]:
    """The arguments that change a result by rounding at most."""
    return {"verbose", *HardwareOptions.model_fields, *method.incidental}


# A frozen migration follows, which only finds the checkpoints of 0.1.0. Never change its result.
def released_digest(job: Job, held_out: Folds) -> str:
    """A hash of the settings' `repr` in 0.1.0. A later field counts once it leaves its default."""

    def show(name: str, group: Any, fields: str, ignored: Collection[str] = (), **as_: str) -> str:
        if group is None:
            return "None"
        texts = {field: as_.get(field) or repr(getattr(group, field)) for field in fields.split()}
        texts |= _chosen(group, [*texts, *ignored])
        return f"{name}({', '.join(f'{field}={text}' for field, text in texts.items())})"

    def as_tuple(texts: list[str]) -> str:
        return f"({', '.join(texts)}{',' if len(texts) == 1 else ''})"

    sample, options = job.sample, job.options
    of_numbers = "kind name centre spread fill has_missing softened"
    columns = [
        show("CategoryColumn", column, "kind name levels shares")
        if column.kind == "category"
        else show("NumberColumn", column, of_numbers, ["is_duration"])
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
        ["lookups"],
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
    return short_hash(text)
