"""Adapters for other frameworks. Each loads its framework, and uses the public names alone."""

import numpy as np


def to_int16(audio: np.ndarray) -> np.ndarray:
    """An `Assembler` gives floats for coded audio, and the frameworks want 16 bits."""
    return np.clip(np.rint(audio * 32768), -32768, 32767).astype(np.int16)
