"""A folder's recordings, and where their traces lie in the layouts of the concealment challenges.

Microsoft's put `lossy_signals/NAME_is_lost.txt` beside `NAME.wav`, with 20 ms a flag. The IEEE IS²
music challenge has `lossy/ID.wav` and `traces/ID.txt`, with 512 samples a flag.
"""

from pathlib import Path
from typing import NamedTuple

from transports.files.formats import FORMATS

IS2_PACKET_SIZE = 512


class TraceFile(NamedTuple):
    path: Path
    packet_size: int | None = None  # where the layout fixes it in samples


def find_audio(folder: Path) -> list[Path]:
    """The audio files in and below `folder`, in order, without hidden ones."""
    return sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in FORMATS
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )


def lossy_folder(folder: Path) -> Path:
    """The lossy recordings within a challenge's folder; any other folder itself."""
    if (folder / "lossy").is_dir() and (folder / "traces").is_dir():
        return folder / "lossy"
    return folder / "lossy_signals" if (folder / "lossy_signals").is_dir() else folder


def clean_twin(audio: Path, root: Path) -> Path | None:
    """The clean recording of a lossy one in the folder `root`, where the challenge gives it."""
    for name in ("clean_signals", "clean"):
        if (twin := root.resolve().parent / name / audio.relative_to(root)).is_file():
            return twin
    return None


def find_trace(audio: Path, root: Path, given: Path | None = None) -> TraceFile | None:
    """The trace of `audio`, which lies below `root`. `given` is a trace or a folder of them."""
    folder, stem = audio.absolute().parent, audio.stem
    is2 = folder.resolve().parent / "traces" / f"{stem}.txt"
    in_is2 = folder.resolve().name == "lossy" and is2.is_file()
    if given is None:
        candidates = [folder / f"{stem}_is_lost.txt", *([is2] if in_is2 else [])]
    elif given.is_dir():
        places = given / audio.parent.relative_to(root), given
        endings = "_is_lost.txt", ".txt", ".csv"
        candidates = [place / f"{stem}{ending}" for place in places for ending in endings]
    else:
        candidates = [given]
    found = next((path for path in candidates if path.exists()), None)
    if found is None:
        return None
    return TraceFile(found, IS2_PACKET_SIZE if in_is2 and found.samefile(is2) else None)
