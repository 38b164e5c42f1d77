"""Blocks of rows from arrays, frames, loaders, files and generators."""
