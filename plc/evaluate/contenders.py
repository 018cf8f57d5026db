"""The concealers of a comparison, from their names."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from plc.errors import InputError
from plc.evaluate.baselines import Burg, Repetition, Silence
from plc.evaluate.case import Case, Trial, Unsupported
from plc.evaluate.coded import Coding, Phone, Relayed, Repaired
from plc.evaluate.guests import finished_output, load_guest
from plc.evaluate.opus import OpusPeer, has_deep_plc
from plc.evaluate.spandsp import Spandsp, load_spandsp
from plc.stream.concealer import MAX_LOOKAHEAD_MS, Concealer
from plc.stream.settings import Settings
from transports.codecs.libopus import Libopus
from transports.native import MissingLibrary

ENGINE = "plc"
ONE_PACKET = "packet"
PEERS = ("silence", "repeat", "burg", "spandsp", "opus", "opus-deep")
CALL_PATHS = {"plain": Phone, "plain-deep": Phone, "repair": Repaired, "relay": Relayed}
_BASELINES = {"silence": Silence, "repeat": Repetition, "burg": Burg}

Lookahead = float | str  # milliseconds, or ONE_PACKET


@dataclass(frozen=True)
class Contender:
    name: str
    open: Callable[[Case], Trial]
    lookahead: Lookahead = 0.0
    library: str | None = None


class Concealed(Trial):
    """This project's concealer."""

    def __init__(self, case: Case, lookahead: Lookahead, settings: Settings) -> None:
        super().__init__(case)
        lookahead_ms = case.packet_ms if lookahead == ONE_PACKET else float(lookahead)
        self._open = partial(Concealer, lookahead_ms=lookahead_ms, settings=settings)

    def start(self) -> None:
        self.concealer = self._open(self.case.sample_rate, self.case.channels)

    def step(self, packet: np.ndarray, lost: bool) -> np.ndarray:
        return self.concealer.process(packet, lost)

    def finish(self, played: np.ndarray) -> np.ndarray:
        return np.concatenate([played, self.concealer.flush()])[self.concealer.latency_samples :]


def parse_lookahead(word: str) -> Lookahead:
    if word == ONE_PACKET:
        return word
    with suppress(ValueError):
        if 0 <= float(word) <= MAX_LOOKAHEAD_MS:
            return float(word)
    raise InputError(
        f"--lookahead-ms has {word!r}; give 0 to {MAX_LOOKAHEAD_MS:g}, or '{ONE_PACKET}'"
    )


def parse_settings(name: str) -> Settings:
    """The settings in a name such as "plc:quality=low:blend=false"."""
    known = [field.name for field in fields(Settings)]
    chosen: dict[str, Any] = {}
    for pair in name.split(":")[1:]:
        key, equals, word = pair.partition("=")
        if not equals or key not in known:
            raise InputError(
                f"{name!r} has no setting {pair!r}; give KEY=VALUE for {', '.join(known)}"
            )
        truth = {"true": True, "false": False}.get(word.lower(), word)
        chosen[key] = int(word) if word.isdecimal() else truth
    return Settings(**chosen)


def gather(
    names: Sequence[str],
    lookaheads: Sequence[Lookahead],
    libopus: Path | None = None,
    coding: Coding | None = None,
) -> tuple[list[Contender], dict[str, str]]:
    """The named concealers that can run here, and for each of the others the reason.

    With a `coding`, the names are of the ways from a coded call to its listener.
    """
    system, other = _load_opus_builds(libopus) if libopus else (None, None)
    contenders, absent = [], {}
    for name in names:
        try:
            if coding:
                contenders.append(_call_path(name, coding, other))
            elif name.split(":")[0] == ENGINE:
                trial = partial(Concealed, settings=parse_settings(name))
                contenders += [
                    Contender(name, partial(trial, lookahead=ahead), ahead) for ahead in lookaheads
                ]
            else:
                contenders.append(_peer(name, system or other, other))
        except (Unsupported, MissingLibrary) as reason:
            absent[name] = str(reason)
    return contenders, absent


def _call_path(name: str, coding: Coding, deep: Libopus | None) -> Contender:
    if name not in CALL_PATHS:
        raise InputError(f"{name!r} takes no --codec; choose from {', '.join(CALL_PATHS)}")
    if name != "plain-deep":
        return Contender(name, partial(CALL_PATHS[name], coding))
    deep = _with_deep_plc(deep or Libopus())
    return Contender(name, partial(Phone, coding, deep=deep), library=deep.version)


def _peer(name: str, classic: Libopus | None, deep: Libopus | None) -> Contender:
    if ":" in name:
        return Contender(name, load_guest(name))
    if name in _BASELINES:
        return Contender(name, _BASELINES[name])
    if name == "spandsp":
        return Contender(name, partial(Spandsp, load_spandsp()), library="libspandsp")
    if name in ("opus", "opus-deep"):
        opus = classic or Libopus() if name == "opus" else _with_deep_plc(deep or Libopus())
        return Contender(name, partial(OpusPeer, opus, deep=name != "opus"), library=opus.version)
    if name in CALL_PATHS:
        raise InputError(f"{name} scores a coded call; give --codec too")
    raise InputError(
        f"no concealer is called {name!r}; choose from {ENGINE}, {', '.join(PEERS)}, "
        "or give MODULE:NAME"
    )


def outputs_in(folder: Path) -> Contender:
    if not folder.is_dir():
        raise InputError(f"--outputs {folder} is not a folder; give the folder of your audio files")
    return Contender(str(folder), partial(finished_output, folder))


def _with_deep_plc(opus: Libopus) -> Libopus:
    if not has_deep_plc(opus):
        raise Unsupported(f"this {opus.version} has no deep PLC; give one that has with --libopus")
    return opus


def _load_opus_builds(path: Path) -> tuple[Libopus | None, Libopus]:
    system = None
    # The system's first: once another build is loaded, the loader gives that one for its name.
    with suppress(MissingLibrary):
        system = Libopus()
    try:
        return system, Libopus(str(path.absolute()))
    except MissingLibrary as reason:
        raise InputError(
            f"--libopus: {reason}; give the path of a libopus shared library"
        ) from None
