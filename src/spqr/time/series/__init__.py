"""Series as a table for one estimator, in which a row is a series, an origin and a step.

1. `columns`, `frequency` and `spacing`: what a long table's columns are, and its step of time.
2. `panel`: the checked table, with each series on a regular grid. `future` adds what is known.
3. `seasons` and `outcome`: the cycles of the target, and the values that it can take.
4. `examples`: the origins and steps to learn from.
5. `smoothing` and `inputs`: a row's centre, scale and features, from what its origin knew.
6. `dependence`: how the errors of steps and of series go together.
7. `paths` and `forecast`: the distributions in y's units, their draws and their totals.

A `plan` holds what a fit decided, `model` follows it from a history to a forecast, and `storage`
saves it beside the estimator.
"""
