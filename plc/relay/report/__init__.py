"""What a running service tells its user: status lines, counters and metrics."""
