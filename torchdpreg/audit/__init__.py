"""Checks that the code keeps its guarantee. `torchdpreg audit` runs them."""
