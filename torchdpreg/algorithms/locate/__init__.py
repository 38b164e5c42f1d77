"""Where each column lies: its centre, its scale and its range."""
