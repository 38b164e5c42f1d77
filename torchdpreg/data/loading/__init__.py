"""Torch loaders and backbones, made to show each row once and alone."""
