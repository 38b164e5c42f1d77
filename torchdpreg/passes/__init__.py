"""The driver: it shows each row to a request's statistics once, and sends the sums to the gate."""
