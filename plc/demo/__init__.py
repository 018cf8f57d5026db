"""The demonstrations: a clip streamed with loss, its comparison page, and the live version."""
