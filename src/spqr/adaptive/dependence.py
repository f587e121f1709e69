"""What follows from rows that depend on each other: which count most, and what all are worth."""

from dataclasses import replace

import numpy as np

from spqr.adaptive import jobs, recipes
from spqr.adaptive.out_of_fold import OutOfFold
from spqr.data.observations import typical
from spqr.data.ridge import Ridge
from spqr.data.sample import Sample
from spqr.data.scaling import soften
from spqr.data.units import Units
from spqr.errors import DivergenceError
from spqr.hardware import Hardware
from spqr.model.priors import Prior

_FOLDS = 5
# How often a row's weight halves over the span of time, where the errors follow the time: where
# blocks of them vary this many times as much as independent rows would.
_HALVINGS, _LEAST_DESIGN_EFFECT = 3.0, 1.5
# A ridge regression's time grows with the cube of the lesser of its rows and its inputs.
_FEWEST_ROWS, _MOST_ROWS, _MOST_VALUES = 500, 5000, 500_000


def with_recency(sample: Sample) -> Sample:
    """Recent rows count more, if the errors of a linear fit that is not told the time follow it."""
    features = sample.features
    n_rows = np.clip(_MOST_VALUES // features.compact_width, _FEWEST_ROWS, _MOST_ROWS)
    rows = np.random.default_rng(0).permutation(len(sample))[:n_rows]
    x, inputs = features.plain(features.inputs(sample.codes[rows]))
    x[:, features.sources[inputs] == features.time] = 0
    z = soften(np.nan_to_num(typical(*sample.intervals[rows, :2].T)))
    alone = Units(sample.weight[rows])
    errors = z - Ridge(x, alone).left_out(z)[0]
    blocks = alone.in_blocks_of(sample.times[rows], least_times=2)
    design_effect = blocks.worth(0) / blocks.worth(blocks.correlation(errors))
    return sample.forgetting(_HALVINGS if design_effect > _LEAST_DESIGN_EFFECT else 0.0)


def effective_share(sample: Sample, hardware: Hardware) -> float:
    """What the rows are worth to a posterior, over their number: the inverse of the design effect.

    It follows from the rows alone, whatever the seed, and is rounded so that a fit that resumes on
    another processor finds the same.
    """
    units = sample.units
    can_tell = units.count > 1 and not units.are_rows
    correlation = _correlation(sample, hardware) if can_tell else 0.0
    return float(f"{sample.worth(correlation) / sample.n_rows:.2g}")


def _correlation(sample: Sample, hardware: Hardware) -> float:
    """Within groups, of the errors of a quick fit that has not seen the group.

    A fit's errors on its own rows would not do, as it may have learned each group's effect.
    """
    from spqr.training.fit import train  # Loading a model must not import Lightning.

    sample = replace(sample, stream=None)
    _, smooth = recipes.for_an_ensemble(sample, Prior(), has_held_out_rows=True)
    given = {"members": _FOLDS, "valid_fraction": 1 / _FOLDS, "activation": "silu"}
    # A pilot that diverges must not cost the fit that it serves. One is the cautious guess.
    try:
        (stack,) = train([replace(jobs.training(sample, given, smooth), hardware=hardware)])
    except DivergenceError:
        return 1.0
    if stack.diverged.any():
        return 1.0
    rows = OutOfFold.of(sample, stack.networks, stack.held_out)
    return rows.units.correlation(rows.normal_scores())
