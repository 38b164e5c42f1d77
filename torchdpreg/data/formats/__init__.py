"""File formats: each gives the wanted columns of a file as Arrow tables."""
