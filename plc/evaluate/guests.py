"""A researcher's own concealer: code to run, or the outputs that it has already made."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from plc.errors import InputError
from plc.evaluate.case import Case, Trial, Unsupported, resample
from plc.evaluate.corpus import MAX_CLIP_S, read_clip
from transports.errors import TransportError
from transports.files.formats import FORMATS


def load_guest(name: str) -> Callable[[Case], Trial]:
    """From "module:name". A class is used like `plc.Concealer`, and a function like `conceal`."""
    module, _, attribute = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = getattr(import_module(module), attribute)
    except Exception as error:
        raise InputError(
            f"cannot load {name} ({error!r}); give MODULE:NAME, in this folder or installed"
        ) from None
    if not callable(found):
        raise InputError(f"{name} is neither a class nor a function; name one of those")
    return partial(_Streaming if isinstance(found, type) else _WholeClip, found)


@contextmanager
def _excused() -> Iterator[None]:
    """A guest's failure costs that clip alone, and is named in the notes."""
    try:
        yield
    except TransportError as error:
        raise Unsupported(str(error)) from None
    except Exception as error:
        raise Unsupported(f"it raised {error!r}") from None


def _as_given(audio: np.ndarray) -> np.ndarray:
    return audio[:, 0].copy() if audio.shape[1] == 1 else audio.copy()


def _checked(output: object, samples: int, channels: int) -> np.ndarray:
    audio = np.asarray(output)
    audio = audio[:, None] if audio.ndim == 1 else audio
    if audio.shape != (samples, channels) or audio.dtype.kind != "f":
        raise Unsupported(
            f"it gave {audio.dtype} of shape {audio.shape}, not floats of {(samples, channels)}"
        )
    if not np.isfinite(audio).all():
        raise Unsupported("it gave NaN or infinity")
    return audio.copy()


class _Streaming(Trial):
    def __init__(self, kind: type, case: Case) -> None:
        super().__init__(case)
        self._kind = kind

    def start(self) -> None:
        with _excused():
            self._guest = self._kind(self.case.sample_rate, self.case.channels)

    def step(self, packet: np.ndarray, lost: bool) -> np.ndarray:
        with _excused():
            out = self._guest.process(_as_given(packet), lost)
        return _checked(out, *packet.shape)

    def finish(self, played: np.ndarray) -> np.ndarray:
        if not (latency := getattr(self._guest, "latency_samples", 0)):
            return played
        with _excused():
            rest = self._guest.flush()
        return np.concatenate([played, _checked(rest, latency, self.case.channels)])[latency:]


class _WholeClip(Trial):
    """It does not work packet by packet, so it has no times."""

    timed = False

    def __init__(self, function: Callable[..., Any], case: Case) -> None:
        super().__init__(case)
        self._function = function

    def finish(self, played: np.ndarray) -> np.ndarray:
        case = self.case
        with _excused():
            out = self._function(
                _as_given(played), case.sample_rate, case.lost.copy(), packet_size=case.packet_size
            )
        return _checked(out, *played.shape)


def finished_output(folder: Path, case: Case) -> Trial:
    return _WholeClip(partial(_read_output, folder, case), case)


def _read_output(folder: Path, case: Case, *_: object, packet_size: int) -> np.ndarray:
    """It has its clip's name, in any audio type, and may lie in a folder for its condition."""
    name = Path(case.name)
    # A suite's names may lead out of its folder, and those of outputs may not.
    names = [name.name] if ".." in name.parts or name.is_absolute() else [case.name, name.name]
    places = [place / each for place in (folder / case.condition, folder) for each in names]
    candidates = (path.with_suffix(end) for path in places for end in (name.suffix, *FORMATS))
    path = next((path for path in candidates if path.is_file()), None)
    if path is None:
        raise TransportError(f"{folder} has no output for {name.name}")
    audio, rate = read_clip(path, MAX_CLIP_S + 1, keep_channels=case.channels > 1)
    audio = resample(audio, rate, case.sample_rate)
    if not 0 <= len(audio) - len(case.clean) <= packet_size:
        raise TransportError(f"{path} is not as long as its clip")
    return audio[: len(case.clean)]
