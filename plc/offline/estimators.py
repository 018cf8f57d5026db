"""The paper's Algorithms 1 to 3 on one channel: EM-tf, EM-t, AM, and AM switching to EM-tf."""

from collections.abc import Iterator

import numpy as np

from plc.errors import InputError
from plc.model import nmf
from plc.model.frames import Framing, power
from plc.model.posterior import Rule, Wiener, complete_cost
from plc.offline.options import Options

FLOOR = 1e-6  # the paper's V = WH + 1e-6
SWITCH_AFTER = 5  # iterations of AM in "am-em-tf"
# The floor and the first W and H are absolute. Audio that peaks outside this range is modelled
# at full scale, or the floor would drown it, or vanish beneath it.
_PLAIN_PEAKS = (2.0**-7, 2.0**4)
_MAX_CELLS = 2**25  # frames x F x channels; about 1 GB at work
_MAX_FACTOR = 4096  # rows of a dense Cholesky factor; seconds a frame and iteration
_RULES = {"am": Rule.AM, "em-t": Rule.EM_T, "em-tf": Rule.EM_TF, "am-em-tf": Rule.EM_TF}


def check_size(samples: int, channels: int, options: Options) -> None:
    limit = _MAX_CELLS * options.hop // (options.bins * channels)
    if samples > limit:
        raise InputError(
            f"the audio has {samples} samples, and {options.method!r} models at most {limit} at "
            "once with these settings; cut it into parts, or use the method 'auto'"
        )


class Estimator(Iterator[np.ndarray]):
    """W is (components, bins) and H is (frames, components), as `plc.model.nmf` holds them.

    After a step, W and H are the model from which its estimate and `objective` came.
    """

    def __init__(
        self, signal: np.ndarray, missing: np.ndarray, options: Options, tracked: bool = False
    ) -> None:
        self._options, self._missing = options, missing
        self._track = tracked or options.objective_tolerance > 0  # whether `objective` is computed
        peak = np.abs(signal).max()
        self.scale = 1.0 if peak == 0 or _PLAIN_PEAKS[0] <= peak <= _PLAIN_PEAKS[1] else peak
        self._framing = Framing(len(signal), options.frame_length, options.hop)
        frames, masks = self._framing.split(signal / self.scale), self._framing.split_mask(missing)
        self._P = power(frames, options.bins)

        # For F > M even a whole frame leaves its coefficients uncertain, and has no cheap cost.
        redundant = options.bins > options.frame_length
        solve_all = redundant and (self._track or _RULES[options.method] is Rule.EM_TF)
        self._solved: np.ndarray = np.logical_or(masks.any(axis=1), solve_all)
        self._frames = frames[self._solved]
        self._wiener = Wiener(masks[self._solved], options.bins)
        if self._wiener.largest_factor > _MAX_FACTOR:
            raise InputError(
                f"a frame with these gaps needs a dense solve for {self._wiener.largest_factor} "
                f"samples, and the limit is {_MAX_FACTOR}; lower frame_length to {2 * _MAX_FACTOR}"
            )
        self._frame_samples, self._observed = masks.size, np.count_nonzero(~masks)

        rng = np.random.default_rng(options.seed)
        self.W, self.H = (
            0.75 * np.abs(rng.standard_normal(shape)) + 0.25
            for shape in ((options.components, self._P.shape[1]), (len(frames), options.components))
        )
        self.objective = 0.0
        self._steps = 0

    def __next__(self) -> np.ndarray:
        """Update the model, except at first, then the signal. Returns the missing samples."""
        options, solved = self._options, self._solved
        if self._steps:
            weights = nmf.half_spectrum_weights(options.bins)
            nmf.update_doubles(self._P, self.W, self.H, weights, FLOOR, options.nmf_iterations)
        self._steps += 1
        starting = options.method == "am-em-tf" and self._steps <= SWITCH_AFTER
        rule = Rule.AM if starting else _RULES[options.method]
        found = self._wiener.posterior(self._frames, self._model(solved), rule, cost=self._track)
        self._P[solved] = found.P
        if found.cost is not None:
            whole = complete_cost(self._P[~solved], self._model(~solved), options.bins)
            counted = self._frame_samples if rule is Rule.AM else self._observed
            self.objective = found.cost.sum() + whole.sum() + 2 * counted * np.log(self.scale)
        return self._framing.fold(found.mean, np.flatnonzero(solved))[self._missing] * self.scale

    def deviation(self) -> np.ndarray:
        """Each sample's posterior standard deviation.

        Frames that overlap are unsure of the same sample, so their variances are averaged with
        the weights of the overlap-add; they do not shrink as independent errors would.
        """
        V = self._model(self._solved)
        variance = self._wiener.posterior(self._frames, V, Rule.AM, variance=True).variance
        assert variance is not None
        return np.sqrt(self._framing.add(variance, np.flatnonzero(self._solved))) * self.scale

    def _model(self, frames: np.ndarray) -> np.ndarray:
        return self.H[frames] @ self.W + FLOOR
