"""Senders and relays: the only place with clocks, threads and processes."""
