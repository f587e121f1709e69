"""Forecasts beside their outcomes, and the baseline that they have to beat."""
