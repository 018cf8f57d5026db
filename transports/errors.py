"""The error that the user can mend."""


class TransportError(Exception):
    """A file, socket or device cannot be used. The message names the cause and the fix."""
