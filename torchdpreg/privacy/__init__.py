"""Accounting, the ledger, the noise, and the one gate through which sums are released."""
