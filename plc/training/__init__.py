"""Fits the networks in plc/stream/shaping/weights.npz. Nothing else imports this."""
