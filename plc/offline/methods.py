"""The methods' names, options and limits. Light enough for `plc inpaint --help` to import."""

from plc.errors import InputError

MAX_GAP_S = 2.0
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


def check_gap(start: int, stop: int, sample_rate: int) -> None:
    if stop - start > MAX_GAP_S * sample_rate:
        raise InputError(
            f"the gap from {start / sample_rate:.3f} s to {stop / sample_rate:.3f} s is too long "
            f"to fill: the limit is {MAX_GAP_S:g} s; leave it unmarked, or cut it out"
        )
