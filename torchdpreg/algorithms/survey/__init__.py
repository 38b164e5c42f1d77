"""What the columns hold: the rows, the kinds, levels and missing cells, and the weights."""
