"""Bounded per-row sums, each with its own sensitivity, and the per-row views that feed them."""
