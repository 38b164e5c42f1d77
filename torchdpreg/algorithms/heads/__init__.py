"""Embeddings: many columns that are one vector, in one unit."""
