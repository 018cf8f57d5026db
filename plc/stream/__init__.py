"""The streaming engine. It has no clock, thread or I/O."""
