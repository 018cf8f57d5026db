"""Sets the level of a fill band by band, with small fitted networks."""
