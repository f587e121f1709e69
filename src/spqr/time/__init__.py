"""Everything that knows of past and future, from the bottom up.

- `origins`: where rows are cut into a past and what follows it.
- `axis`: a table's time column, and the inputs that it gives a network.
- `scores`: forecasts beside their outcomes, and the baseline that they have to beat.
- `fitting`: what trial forecasts decide for a model with `time`.
- `series`: forecasts of series from their own history.
- `backtesting`: refitting a model at origins in the past.
"""
