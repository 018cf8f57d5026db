"""Packets in and out. Private to nmf-plc, and never imports plc."""
