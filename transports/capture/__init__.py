"""Packet captures: `frames` reads the file, `layers` a frame, and `streams` the RTP and SIP."""

from transports.capture.traffic import Datagram, read_datagrams

__all__ = ["Datagram", "read_datagrams"]
