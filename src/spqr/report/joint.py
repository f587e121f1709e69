"""The sections of the report on several targets."""

from functools import partial
from itertools import combinations

import numpy as np
from scipy import special, stats

from spqr import plots
from spqr.explain.ale import effect_of
from spqr.explain.importance import importance_of
from spqr.explain.model_and_rows import ModelSubject, sample_rows
from spqr.fitted.joint.predictor import JointPredictor, energy
from spqr.plots.calibration import draw_pit
from spqr.plots.causes import draw_incidence
from spqr.plots.dependence import draw_joint
from spqr.report.accuracy import censored_scores, survival_section
from spqr.report.content import Section, TextTable, number, picture, sampling_notes
from spqr.report.fitting import facts_of

_MOST_ROWS, _MOST_MEMBERS, _DRAWS, _MOST_PAIRS, _BARS = 2000, 50, 200, 15, 8


def joint_sections(
    model: JointPredictor, codes: np.ndarray, y: np.ndarray, tau: np.ndarray
) -> list[Section]:
    some, notes = _some_rows(len(y))
    codes, y, titles = codes[some], y[some], model.summary().titles
    pairs = zip(model.estimators_, model._conditioned(codes, y), strict=True)
    links = [ModelSubject.of_codes(link, given) for link, given in pairs]
    draws = model._simulate(codes, _DRAWS, 0, lambda draws, _: draws)
    pits = [
        picture(partial(draw_pit, link.predicted._pit(values)), "Q-Q plot of the PIT", title)
        for link, values, title in zip(links, y.T, titles, strict=True)
    ]
    return [
        _summary(model),
        _scores(model, codes, y, draws, tau, notes),
        Section(
            "Calibration",
            "The PIT is the predicted probability of a value below the observed one, here given "
            "the earlier targets too. If the joint model is right, every curve follows the "
            "diagonal, mostly inside the grey band.",
            pits,
            notes=notes,
        ),
        *([_dependence(model, codes, y, draws, notes)] if len(links) > 1 else []),
        _importance(links, titles, tau, notes),
    ]


def competing_sections(
    model: JointPredictor, codes: np.ndarray, timed: np.ndarray, places: np.ndarray, tau: np.ndarray
) -> list[Section]:
    some, notes = _some_rows(len(timed))
    codes, timed, places = codes[some], timed[some], places[some]
    risks, time = model._risks, ModelSubject.of_codes(model.estimators_[0], codes[:, 0])
    plot = partial(draw_incidence, risks, codes, timed, places)
    return [
        _summary(model),
        censored_scores(risks.evaluate(codes, timed, places, np.ones(len(some))), timed, notes),
        Section(
            "Incidence",
            "The chance of having ended by each cause. Thick curves are the mean prediction, and "
            "thin steps the Aalen–Johansen estimate from the same rows. If the model is right, "
            "each curve stays mostly inside its band.",
            [picture(plot, "The incidence of each cause")],
            notes=notes,
        ),
        survival_section(time, timed, notes),
        _importance([time], model.summary().titles[:1], tau, notes),
    ]


def _some_rows(n_rows: int) -> tuple[np.ndarray, list[str]]:
    """As many as are affordable, and a note if those are not all."""
    some = sample_rows(n_rows, _MOST_ROWS)
    note = f"From a random sample of {len(some):,} of the {n_rows:,} rows."
    return some, [note] * (len(some) < n_rows)


def _summary(model: JointPredictor) -> Section:
    links = list(zip(model.summary().titles, model.estimators_, strict=True))
    tables = [TextTable([("link", title), *facts_of(link)]) for title, link in links]
    warnings = [f"{title}: {line}" for title, link in links for line in link.summary().advice]
    guide = "A chain of models: each target given the features X and the targets before it."
    return Section("Summary", guide, tables, warnings)


def _scores(
    model: JointPredictor,
    codes: np.ndarray,
    y: np.ndarray,
    draws: np.ndarray,
    tau: np.ndarray,
    notes: list[str],
) -> Section:
    scores = model._evaluate(codes, y, np.ones(len(y)), tau, 0.9)
    rng, scale = np.random.default_rng(0), model.target_scales_
    baseline = energy(rng.choice(y, draws.shape[:2]) / scale, y / scale).mean()
    overall = [
        ["Negative log-likelihood", number(scores["nll"]), "–"],
        ["Energy score", number(scores["energy_score"]), number(baseline)],
    ]
    own = [
        [name, number(each["crps"]), f"{each['coverage']:.1%}", number(each["interval_width"])]
        for name, each in scores["targets"].items()
    ]
    outside = f"In {scores['outside_support']:,} rows a target lies outside the model's support."
    return Section(
        "Scores",
        "Means per row; lower is better. The energy score judges all targets together, each over "
        "its standard deviation in training. The baseline gives every row the distribution of all "
        "these rows. CRPS and the 90% interval are each target's own, in its units.",
        [
            TextTable(overall, ["Score", "Model", "Baseline"]),
            TextTable(own, ["Target", "CRPS", "Inside 90%", "Width"]),
        ],
        [outside] if scores["outside_support"] else [],
        notes,
    )


def _dependence(
    model: JointPredictor, codes: np.ndarray, y: np.ndarray, draws: np.ndarray, notes: list[str]
) -> Section:
    values = np.concatenate([y[:, None], draws], axis=1)
    scores = special.ndtri(stats.rankdata(values, axis=1) / (values.shape[1] + 1))
    observed, predicted = _correlations(scores[:, 0]), _correlations(np.vstack(scores[:, 1:]))
    names = model.target_names_
    pairs = sorted(combinations(range(len(names)), 2), key=lambda pair: -abs(predicted[pair]))
    table = [
        [
            f"{names[i]}, {names[j]}",
            *(f"{r[i, j]:z.2f}".replace("-", "−") for r in (observed, predicted)),
        ]
        for i, j in pairs[:_MOST_PAIRS]
    ]
    order = draws[..., pairs[0][0]].mean(1).argsort()
    rows = order[(len(order) * np.array([0.1, 0.5, 0.9])).astype(int)]
    maps = [
        picture(
            partial(draw_joint, model, codes[[row]], list(pairs[0])),
            "The joint density of one row",
            f"A row with a {rank} predicted {names[pairs[0][0]]}",
        )
        for row, rank in zip(rows, ("low", "middling", "high"), strict=True)
    ]
    return Section(
        "Dependence",
        "How targets vary together once the features are known: the correlation of their normal "
        "scores within each row's predicted distribution. Observed and predicted should agree. The "
        "plots show the closest pair, as the smallest regions that hold each share of it.",
        [*maps, TextTable(table, ["Targets", "Observed", "Predicted"])],
        notes=notes,
    )


def _correlations(scores: np.ndarray) -> np.ndarray:
    """About zero, which is the scores' mean if the model is right."""
    products = scores.T @ scores
    sizes = np.sqrt(np.diag(products)).clip(1e-12)
    return products / np.outer(sizes, sizes)


def _importance(
    links: list[ModelSubject], titles: list[str], tau: np.ndarray, notes: list[str]
) -> Section:
    bars = []
    for link, title in zip(links, titles, strict=True):
        sample = link.sampled(_MOST_ROWS, _MOST_MEMBERS)
        found = importance_of(effect_of(sample, j, tau) for j in range(len(link.names)))
        bars.append(picture(partial(plots.importance, found, top=_BARS), "Importance", title))
        notes = list(dict.fromkeys([*notes, *sampling_notes(link, sample)]))
    return Section(
        "Importance",
        "How far each feature, or earlier target, moves each quantile: the standard deviation of "
        "its effect, in the target's units. This describes the model, not cause and effect.",
        bars,
        notes=notes,
    )
