"""The error that the caller can mend."""


class InputError(ValueError):
    """An argument cannot be used. The message names the cause and the fix."""
