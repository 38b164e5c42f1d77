"""What public rows give a fit for nothing, and the checks that they are like the private ones."""
