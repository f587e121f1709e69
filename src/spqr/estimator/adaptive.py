"""SPQR with a learned location and scale, and defaults that follow the data."""

from spqr.adaptive.dependence import effective_share
from spqr.adaptive.jobs import jobs_for
from spqr.data.sample import Sample
from spqr.data.scaling import Scaling
from spqr.errors import InputError
from spqr.estimator.paper import SPQR
from spqr.estimator.signature import arguments_of, takes_options_of
from spqr.hardware import Hardware
from spqr.job import Job
from spqr.methods import method_of
from spqr.options import EncodingOptions
from spqr.time.fitting.recency import with_recency

# The encoding resolves its own.
_AUTOMATIC = {
    name
    for name, option in arguments_of("adaptive").items()
    if option.defaults["adaptive"] == "auto" != option.default
} - EncodingOptions.model_fields.keys()


@takes_options_of("adaptive")
class AdaptiveSPQR(SPQR):
    """The estimator we recommend for your own data: accurate without tuning.

    The network also gives a location μ(x) and a scale s(x), and the spline sits on a logistic
    function of (y − μ) / s: see `WarpedSplineMixture`. So the support is the whole line, and a
    density can be as sharp as the data is. X and y are standardised by robust statistics.

    Whole numbers, zeros, caps, skew and heavy tails are found from the data: see `y_step`,
    `y_masses` and `y_transform`. With all three None, nothing is inferred, not even a bound at 0.

    An argument left at "auto" follows the data and the method.

    Args:
        {arguments}
    """

    _name, _options = "AdaptiveSPQR", "adaptive"

    def _scaling(self) -> Scaling:
        if not self.normalize:
            raise InputError("AdaptiveSPQR always standardises the data. Leave normalize=True.")
        return "robust"

    def _jobs(self, sample: Sample, n_folds: int = 1) -> list[Job]:
        arguments = self._arguments().items()
        given = {k: v for k, v in arguments if not (k in _AUTOMATIC and str(v) == "auto")}
        if sample.features.time is not None:
            sample = with_recency(sample)
        is_posterior = method_of(given).posterior
        share = (
            effective_share(sample, Hardware.pick(given), given["backbone"])
            if is_posterior
            else 1.0
        )
        return jobs_for(sample, given, n_folds, share)

    def _advice(self, job: Job) -> list[str]:
        return []
