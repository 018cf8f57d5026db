"""The methods' names, options and limits. Light enough for `plc inpaint --help` to import."""

from typing import TYPE_CHECKING

from plc.errors import InputError

if TYPE_CHECKING:
    import numpy as np

MAX_GAP_S = 2.0
MAX_RATE_HZ = 192_000
DEFAULT_ZEROS_MS = 2.0  # quiet 16-bit audio has shorter runs of its own
LIKELY_MEANT_MS = 250.0  # a longer silence is more often a pause or a cue than a dropout
MAX_FRAME_LENGTH = 16_384

_ITERATION = ("iterations", "solution_tolerance", "callback")
_NMF = (
    *("frame_length", "hop", "bins", "components", "nmf_iterations", "seed"),
    *("objective_tolerance", *_ITERATION),
)
ESTIMATORS = ("am", "em-tf", "em-t", "am-em-tf")
OPTIONS: dict[str, tuple[str, ...]] = {
    "auto": (),
    **dict.fromkeys(ESTIMATORS, _NMF),
    "janssen": ("frame_length", "hop", "order", *_ITERATION),
    "janssen-gapwise": ("order", "context", *_ITERATION),
    "extrapolation": ("order", "context"),
}


def check_gaps(gaps: "np.ndarray", samples: int, sample_rate: int) -> None:
    """Refuse (gaps, 2) ranges that cannot be filled."""
    sizes = gaps[:, 1] - gaps[:, 0]
    for start, stop in gaps[sizes > MAX_GAP_S * sample_rate] / sample_rate:
        raise InputError(
            f"the gap from {start:.3f} s to {stop:.3f} s is too long to fill: the limit is "
            f"{MAX_GAP_S:g} s; leave it unmarked, or cut it out"
        )
    if 0 < samples == sizes.sum():
        raise InputError("every sample is missing; give some received audio to learn from")
