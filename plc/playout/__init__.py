"""Jitter buffer, delay control and `Receiver`. Time is always an argument."""
