"""What the columns hold: the count of rows, the kinds, levels and missing cells, and the weights."""
