"""Reading the cells of a table, each on its own, as numbers or levels."""
