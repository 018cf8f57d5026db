"""Comparing concealers: clips with loss, the contenders, quality scores, cost and the report."""
