"""The calls that a relay serves: their streams, their schedule and their processes."""
