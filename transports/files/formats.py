"""The types of audio file: their sample formats and channel orders, as libsndfile has them."""

import os
from pathlib import Path

import numpy as np
import soundfile

FORMATS = {
    ".aif": "AIFF",
    ".aifc": "AIFF",
    ".aiff": "AIFF",
    ".au": "AU",
    ".caf": "CAF",
    ".flac": "FLAC",
    ".mp3": "MP3",
    ".oga": "OGG",
    ".ogg": "OGG",
    ".opus": "OGG",
    ".rf64": "RF64",
    ".snd": "AU",
    ".sph": "NIST",
    ".w64": "W64",
    ".wav": "WAV",
}
# The subtypes that hold each sample by itself, with the bits that it is decoded to.
PLAIN_BITS = {
    "PCM_U8": 8,
    "PCM_S8": 8,
    "ULAW": 16,
    "ALAW": 16,
    "PCM_16": 16,
    "PCM_24": 24,
    "PCM_32": 32,
    "FLOAT": 32,
    "DOUBLE": 64,
}
LOSSY = {".mp3": "MPEG_LAYER_III", ".oga": "VORBIS", ".ogg": "VORBIS", ".opus": "OPUS"}
# The Vorbis encoder keeps a whole block on the stack.
BLOCK_SAMPLES = 16_384
# For each channel in WAV's order, its place in Vorbis's, which Opus shares (RFC 7845, 5.1.1.2).
_OGG_PLACES = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}


def stored_places(container: str, channels: int) -> list[int] | None:
    """Where the file keeps each of WAV's channels, or None if it keeps them in that order."""
    return _OGG_PLACES.get(channels) if container == "OGG" else None


def native_name(path: Path) -> str | bytes:
    """The name as libsndfile needs it: soundfile rejects a str that is not valid Unicode."""
    # Absolute, because libsndfile takes the name "-" for standard input.
    return str(path.absolute()) if os.name == "nt" else os.fsencode(path.absolute())


def reason(error: soundfile.LibsndfileError) -> str:
    return str(error.error_string).removeprefix("Error : ").rstrip(". ") or "unknown error"


def nearest_subtype(container: str, suffix: str, wish: str) -> str:
    if container in ("OGG", "MP3"):
        if suffix in (".ogg", ".oga") and wish == "OPUS":
            return wish
        return LOSSY.get(suffix) or soundfile.default_subtype(container)
    if wish in ("PCM_U8", "PCM_S8"):
        choices = [wish, "PCM_U8", "PCM_S8"]
    elif wish in PLAIN_BITS:
        choices = [wish, "PCM_32", "PCM_24"] if PLAIN_BITS[wish] > 16 else [wish]
    elif wish.startswith(("MPEG", "VORBIS", "OPUS")):
        choices = ["FLOAT", "PCM_24"]
    else:  # other codecs decode to integers, and would lose more if they were applied again
        choices = [f"PCM_{bits}" for bits in (24, 32) if wish.endswith((f"_{bits}", "_20"))]
    return next((name for name in choices if soundfile.check_format(container, name)), "PCM_16")


def encode(block: np.ndarray, subtype: str) -> np.ndarray:
    """Samples that libsndfile stores as they are: its own conversion wraps, and scales by 32767."""
    audio = block / 32768.0 if block.dtype == np.int16 else block.astype(np.float64)
    if subtype in ("FLOAT", "DOUBLE"):
        return audio
    audio = np.clip(np.nan_to_num(audio), -1.0, 1.0)
    if subtype not in PLAIN_BITS:
        return audio
    bits = PLAIN_BITS[subtype]
    scale = 2.0 ** (bits - 1)
    steps = np.minimum(np.rint(audio * scale), scale - 1)
    if subtype in ("ULAW", "ALAW"):
        return np.maximum(steps, 1 - scale).astype(np.int16)
    return (steps * 2.0 ** (32 - bits)).astype(np.int32)
