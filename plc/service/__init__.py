"""What every long-running command shares: status lines, counters, metrics and signals."""
