"""Text that is safe to show."""


def printable(text: str, kept: str = "") -> str:
    """`text` without what a terminal would act on, except the characters in `kept`."""
    return "".join(letter if letter.isprintable() or letter in kept else "?" for letter in text)
