"""The two ends of a relay: where packets come from, and where audio goes."""
