"""Fits the networks whose weights are in the package. Nothing else imports this."""
