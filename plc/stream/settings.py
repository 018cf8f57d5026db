"""The streaming engine's settings."""

from dataclasses import dataclass
from typing import Literal, get_args

from plc.errors import InputError
from plc.model.samples import whole_number

Quality = Literal["low", "medium", "high"]
QUALITIES = get_args(Quality)
MAX_ITERATIONS = 16


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a `Concealer` works. The defaults suit speech and music at every supported rate.

    quality:     "low", "medium" or "high"; higher costs more CPU.
    iterations:  AM iterations a fill; None lets `quality` decide.
    nmf:         False replaces the NMF model by each frame's own spectrum.
    first_guess: False starts the iterations without AR and pitch predictions.
    blend:       False gives the posterior's mean: speech is not shaped, and music gets no draw.
    """

    quality: Quality = "medium"
    iterations: int | None = None
    nmf: bool = True
    first_guess: bool = True
    blend: bool = True

    def __post_init__(self) -> None:
        if self.quality not in QUALITIES:
            raise InputError(f"quality is {self.quality!r}; choose from {', '.join(QUALITIES)}")
        if self.iterations is not None:
            count = whole_number("iterations", self.iterations, 0, MAX_ITERATIONS)
            object.__setattr__(self, "iterations", count)
        for name in ("nmf", "first_guess", "blend"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} is {getattr(self, name)!r}; give True or False")
