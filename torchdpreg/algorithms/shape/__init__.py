"""How the columns vary together: whitening and tails."""
