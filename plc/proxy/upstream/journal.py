"""What a proxy that is killed leaves for the next one, so that it can give its calls back."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from plc.errors import InputError
from plc.service.ledger import Record
from transports.packet import BadPacket
from transports.signalling import ng

VERSION = 1


class Journal:
    """A folder with a file for each call that is taken. They hold keys, so they are private."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            self.write("", {})
            self.erase("")
        except OSError as error:
            cause = f"cannot write in {folder} ({error.strerror})"
            raise InputError(f"{cause}; give --state a folder that outlasts a restart") from None

    def write(self, call_id: str, entry: Record) -> None:
        """It has to outlast this process but not the machine, so the disk is not waited for."""
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
        with open(os.open(self._path(call_id), flags, 0o600), "wb") as file:
            file.write(ng.serialise(b"", {"version": VERSION, "call-id": call_id} | entry)[1:])

    def erase(self, call_id: str) -> None:
        self._path(call_id).unlink(missing_ok=True)

    def entries(self) -> Iterator[Record]:
        for path in list(self._folder.glob("*.call")):
            try:
                entry = ng.parse(path.read_bytes())
            except BadPacket:  # it was being written, so its call had not been touched yet
                path.unlink()
                continue
            if entry.get("version") == VERSION and "negotiation" in entry:
                yield entry

    def _path(self, call_id: str) -> Path:
        name = hashlib.sha256(call_id.encode(errors="surrogateescape")).hexdigest()[:32]
        return self._folder / f"{name}.call"
