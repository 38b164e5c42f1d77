"""Additive models: a piecewise-linear curve for each column, smoothed by the known noise."""
