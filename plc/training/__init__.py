"""Fits the band-shaping networks in plc/stream/shaping.npz. Nothing else imports this."""
