"""Repair of a whole recording whose gaps are known: the paper's estimators, and `auto`."""
