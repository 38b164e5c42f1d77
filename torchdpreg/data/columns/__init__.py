"""A table's columns: brought to one Arrow form by `convert`, and read from it a cell at a time."""
