"""How many independent rows a table is worth to a posterior, given its groups and its weights."""

from dataclasses import replace

from spqr.adaptive import jobs, recipes
from spqr.adaptive.out_of_fold import OutOfFold
from spqr.data.sample import Sample
from spqr.errors import DivergenceError
from spqr.hardware import Hardware
from spqr.methods import MAP
from spqr.model.backbone import Maker
from spqr.model.priors import Prior

_FOLDS = 5


def effective_share(sample: Sample, hardware: Hardware, backbone: Maker | None = None) -> float:
    """What the rows are worth, over their number: the inverse of the design effect.

    It follows from the rows alone, whatever the seed, and is rounded so that a fit that resumes on
    another processor finds the same.
    """
    units = sample.units
    can_tell = units.count > 1 and not units.are_rows
    correlation = _correlation(sample, hardware, backbone) if can_tell else 0.0
    return float(f"{sample.worth(correlation) / sample.n_rows:.2g}")


def _correlation(sample: Sample, hardware: Hardware, backbone: Maker | None) -> float:
    """Within groups, of the errors of a quick fit that has not seen the group.

    A fit's errors on its own rows would not do, as it may have learned each group's effect.
    """
    from spqr.training.fit import train  # Loading a model must not import Lightning.

    sample = replace(sample, stream=None)
    _, smooth = recipes.for_an_ensemble(sample, Prior(), has_held_out_rows=True)
    given = {"members": _FOLDS, "valid_fraction": 1 / _FOLDS, "activation": "silu"}
    if backbone is not None:
        smooth, given = recipes.for_a_backbone(MAP), given | {"backbone": backbone}
    # A pilot that diverges must not cost the fit that it serves. One is the cautious guess.
    try:
        (stack,) = train([replace(jobs.training(sample, given, smooth), hardware=hardware)])
    except DivergenceError:
        return 1.0
    if stack.diverged.any():
        return 1.0
    rows = OutOfFold.of(sample, stack.networks, stack.held_out)
    return rows.units.correlation(rows.normal_scores())
