"""What a WAV, AIFF or FLAC file holds beside its audio, carried byte for byte to a new file.

libsndfile keeps only the fields that it knows, so the parts are put into the file that it wrote.
"""

import os
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

from transports.errors import TransportError

MAX_BYTES = 128 * 2**20
_FAMILIES = {b"RIFF": "WAV", b"RF64": "WAV", b"RIFX": "RIFX", b"FORM": "AIFF", b"fLaC": "FLAC"}
_CONTAINERS = {"WAV": ("WAV", "WAVEX", "RF64"), "AIFF": ("AIFF",), "FLAC": ("FLAC",)}
_AUDIO = ("data", "SSND")
# These describe the samples as they are stored, so the new file brings its own.
_STRUCTURE = {"ds64", "fmt ", "fact", "PEAK", "COMM", "FVER", "stream info", "seek table", *_AUDIO}
_PADDING = {"JUNK", "junk", "PAD ", "FLLR", "padding"}
_FLAC_BLOCKS = ("stream info", "padding", "application", "seek table", "tags", "cues", "picture")
_EXTENSIBLE = b"\xfe\xff"
_MASK = slice(20, 24)  # in an extensible format
_ARRANGEMENT = slice(26, 40)  # which may say B-format
_UNKNOWN_SIZE = 2**32 - 1
_MOVE_BYTES = 2**20


class _Part(NamedTuple):
    name: str
    start: int  # of its header
    stop: int  # without padding


@dataclass
class Metadata:
    """The (name, bytes with header) of the parts before the audio, and of those after it."""

    family: str = ""
    before: list[tuple[str, bytes]] = field(default_factory=list)
    after: list[tuple[str, bytes]] = field(default_factory=list)
    speakers: bytes = b""  # a WAV's extensible format, which has the channel mask
    unusable: list[str] = field(default_factory=list)  # what no output can take

    def fits(self, container: str) -> bool:
        return container in _CONTAINERS.get(self.family, ())

    def names(self) -> list[str]:
        # A FLAC that has no tags still has their block, with the encoder's name in it.
        parts = (part for part in self.before + self.after if part[0] != "tags" or b"=" in part[1])
        names = list(dict.fromkeys(name.strip() for name, _ in parts))
        usual = int.from_bytes(self.speakers[_MASK], "little") in (0, 3, 4)
        return names if usual else [*names, "channel mask"]

    def add_to(self, path: Path) -> None:
        """Put the parts into the finished file at `path`, whose type `fits`."""
        if self.before or self.after or self.speakers:
            with path.open("rb+") as file:
                (self._add_blocks if self.family == "FLAC" else self._add_chunks)(file)

    def _add_blocks(self, file: BinaryIO) -> None:
        own = _blocks(file, 4)
        blocks = [
            bytearray(block) for block in (_bytes(file, own[0]), *(b for _, b in self.before))
        ]
        for block in blocks:
            block[0] = block[0] & 0x7F | 0x80 * (block is blocks[-1])
        _replace(file, 4, own[-1].stop, b"".join(blocks))

    def _add_chunks(self, file: BinaryIO) -> None:
        order = ">" if self.family == "AIFF" else "<"
        own = {chunk.name: chunk for chunk in _chunks(file, order)}
        if self.speakers and (form := bytearray(_bytes(file, own["fmt "])[8:]))[:2] == _EXTENSIBLE:
            form[_MASK], form[_ARRANGEMENT] = self.speakers[_MASK], self.speakers[_ARRANGEMENT]
            file.seek(own["fmt "].start + 8)
            file.write(form)
        audio = next(own[name] for name in _AUDIO if name in own)
        before, after = (
            b"".join(chunk + bytes(len(chunk) % 2) for _, chunk in chunks)
            for chunks in (self.before, self.after)
        )
        _replace(file, audio.start, audio.start, before)
        file.write(bytes(file.seek(0, os.SEEK_END) % 2) + after)
        size = file.tell() - 8
        if "ds64" not in own and size > _UNKNOWN_SIZE:
            raise TransportError("the audio and its metadata pass 4 GB; write .rf64")
        file.seek(own["ds64"].start + 8 if "ds64" in own else 4)
        file.write(struct.pack("<Q" if "ds64" in own else f"{order}I", size))


def read(path: Path) -> Metadata:
    """The metadata of `path`. For another type of file it is empty, and fits nothing."""
    with path.open("rb") as file:
        start = skip_id3(file)
        found = Metadata(_FAMILIES.get(file.read(4), ""), unusable=["ID3 tag"] if start else [])
        if found.family == "FLAC":
            parts = _blocks(file, start + 4)
        elif found.family and start == 0:
            parts = _chunks(file, "<" if found.family == "WAV" else ">")
            if parts and not any(part.name in _AUDIO for part in parts):
                # libsndfile finds the audio past a wrong size. In a copy, the size would hide it.
                name = parts.pop().name.strip()
                found.unusable.append(f"{name} (its size is wrong) and what follows it")
            elif parts and path.stat().st_size - parts[-1].stop >= 8 and _holds_audio(parts):
                found.unusable.append("the bytes after its last whole chunk")
        else:
            return found
        kept, room = found.before, MAX_BYTES
        for part in parts:
            if part.name in _AUDIO:
                kept = found.after
            elif part.name == "fmt " and part.stop - part.start == 48:
                form = _bytes(file, part)[8:]
                found.speakers = form if form.startswith(_EXTENSIBLE) else b""
            elif part.name == "MD5 ":
                found.unusable.append("the MD5 sum of the old audio")
            elif part.name not in _STRUCTURE | _PADDING:
                if part.stop - part.start > room:
                    found.unusable.append(f"{part.name} (past the limit of {MAX_BYTES >> 20} MB)")
                    continue
                kept.append((part.name, _bytes(file, part)))
                room -= part.stop - part.start
    return found


def skip_id3(file: BinaryIO) -> int:
    """Go to the first byte after any ID3 tag at the file's start, and return its offset."""
    top = file.read(10)
    size = sum(byte << 7 * (3 - i) for i, byte in enumerate(top[6:]))
    return file.seek(10 + size if top.startswith(b"ID3") else 0)


def _holds_audio(chunks: list[_Part]) -> bool:
    """False for a file that was streamed with a size of 0, whose audio follows its last chunk."""
    return any(chunk.name in _AUDIO and chunk.stop > chunk.start + 8 for chunk in chunks)


def _chunks(file: BinaryIO, order: str) -> list[_Part]:
    """A RIFF or IFF file's chunks, as far as they are whole. The audio's may be cut short."""
    chunks, at, end, long_size = [], 12, file.seek(0, os.SEEK_END), _UNKNOWN_SIZE
    while at + 8 <= end:
        file.seek(at)
        tag, size = struct.unpack(f"{order}4sI", file.read(8))
        name = tag.decode("latin-1")
        if name == "ds64":
            long_size = int.from_bytes(file.read(16)[8:], "little")
        if name in _AUDIO:
            size = min(long_size if size == _UNKNOWN_SIZE else size, end - at - 8)
        if not (name.isascii() and name.isprintable()) or at + 8 + size > end:
            break
        chunks.append(_Part(name, at, at + 8 + size))
        at = file.seek(at + 8 + size)
        # Some writers leave out the byte that pads an odd size.
        at += size % 2 == 1 and not file.read(1).isalpha()
    return chunks


def _blocks(file: BinaryIO, at: int) -> list[_Part]:
    """A FLAC file's metadata blocks."""
    blocks = []
    while file.seek(at) and len(header := file.read(4)) == 4:
        kind, stop = header[0] & 0x7F, at + 4 + int.from_bytes(header[1:], "big")
        blocks.append(_Part(_FLAC_BLOCKS[kind] if kind < len(_FLAC_BLOCKS) else "block", at, stop))
        if header[0] & 0x80:
            break
        at = stop
    return blocks


def _bytes(file: BinaryIO, part: _Part) -> bytes:
    file.seek(part.start)
    return file.read(part.stop - part.start)


def _replace(file: BinaryIO, start: int, stop: int, content: bytes) -> None:
    """Put `content` in place of the bytes from `start` to `stop`, and move all that follows."""
    shift, end = start + len(content) - stop, file.seek(0, os.SEEK_END)
    places = range(stop, end if shift else stop, _MOVE_BYTES)
    for at in reversed(places) if shift > 0 else places:
        block = _bytes(file, _Part("", at, min(end, at + _MOVE_BYTES)))
        file.seek(at + shift)
        file.write(block)
    file.truncate(end + shift)
    file.seek(start)
    file.write(content)
