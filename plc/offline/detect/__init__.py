"""Finding the dropouts of a recording. Nothing here fills them."""
