"""Intervals and scores."""
