"""Packet captures: `frames` reads the file, `layers` a frame, and `streams` the RTP and SIP."""
