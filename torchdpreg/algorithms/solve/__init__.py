"""One descent for all tables, with its families, terms and prior."""
