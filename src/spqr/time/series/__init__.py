"""Series as a table for one estimator, in which a row is a series, an origin and a step.

1. `columns` and `frequency`: what each column of a long table is, and how far apart its rows lie.
2. `panel`: the checked table, with each series on a regular grid. `future` adds what is known.
3. `seasons` and `outcome`: the cycles of the target, and the values that it can take.
4. `examples`: the origins and steps to learn from.
5. `smoothing` and `inputs`: a row's centre, scale and features, from what its origin knew.
6. `dependence`: how the errors of steps and of series go together.
7. `paths` and `forecast`: the distributions in y's units, their draws and their totals.

A `plan` holds what a fit decided, and is saved beside the estimator.
"""
