"""The calls in a capture: counted, repaired and shown."""
