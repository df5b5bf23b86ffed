"""Differential privacy: the accountant, the ledger, and bounding what one row can do."""
