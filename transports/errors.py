"""The error that the user can mend."""


class TransportError(Exception):
    """A file, socket or device cannot be used. The message names the cause and the fix."""


def quoted(text: str) -> str:
    """`text` for a message of one short line."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
