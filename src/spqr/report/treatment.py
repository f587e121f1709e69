"""The sections of the page on a treatment's effect."""

from functools import partial

from spqr import plots
from spqr.explain.treatment import TreatmentEffect
from spqr.report.content import Section, TextTable, number, picture


def treatment_sections(result: TreatmentEffect) -> list[Section]:
    names = [*(f"τ = {tau:g}" for tau in result.tau), "Mean"]
    rows = list(zip(names, result.to_frame().itertuples(), strict=True))
    effects = [
        [name, number(row.effect), _interval(row.lower, row.upper), number(row.unadjusted)]
        for name, row in rows
    ]
    arms = [
        [
            name,
            number(row.control),
            _interval(row.control_lower, row.control_upper),
            number(row.treated),
            _interval(row.treated_lower, row.treated_upper),
        ]
        for name, row in rows
    ]
    overlap, interval = result.overlap, f"{100 * result.level:g}% interval"
    sizes = zip(result.arm_names, overlap.in_arm.sum(1), overlap.effective_rows, strict=True)
    return [
        Section(
            "Effect",
            "How far the treatment moves each quantile of the population, in the outcome's units. "
            "A flat curve is a shift, and a rising one a wider spread. This is not the effect on "
            "any one row, whose rank may change. The unadjusted difference ignores the features.",
            [
                picture(partial(plots.treatment_effect, result), "The effect by quantile level"),
                TextTable(effects, ["Level", "Effect", interval, "Unadjusted"]),
            ],
            notes=[f"{result.method}. Bands are pointwise {result.interval_name} intervals."],
        ),
        Section(
            "The two distributions",
            "The outcome had the whole population been in one arm, or in the other. The effect at "
            "a level is the horizontal gap between the curves at that height.",
            [
                picture(partial(plots.counterfactuals, result), "The CDF under each arm"),
                TextTable(arms, ["Level", "Control", interval, "Treated", interval]),
            ],
        ),
        Section(
            "Overlap",
            "The propensity is a row's chance of treatment, given its features. Arms can be "
            "compared only where both have rows: in the grey margins one of them is scarce. "
            "Weighted to stand for the population, an arm is worth its effective rows.",
            [
                picture(partial(plots.overlap, result), "The propensities of each arm"),
                TextTable(
                    [[name, f"{count:,}", f"{worth:,.0f}"] for name, count, worth in sizes],
                    ["Arm", "Rows", "Effective rows"],
                ),
            ],
        ),
    ]


def _interval(lower: float, upper: float) -> str:
    return f"{number(lower)} to {number(upper)}"
