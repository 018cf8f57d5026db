"""CURVE keys for ZeroMQ, in the certificate files that CZMQ and pyzmq also read."""

import os
import re
import struct
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from transports.errors import TransportError
from transports.files.text import read_text

_KEY_LINE = re.compile(r"""^\s*(public|secret)-key\s*=\s*["']?([^\s"']*)""", re.MULTILINE)
_KEY_LETTERS = 40


@dataclass(frozen=True)
class Keys:
    """Our pair, the clients that a listening socket admits, and the server that we connect to."""

    public: bytes
    secret: bytes = field(repr=False)
    allowed: frozenset[bytes] = frozenset()
    server: bytes | None = None


def write_key_pair(name: str) -> tuple[Path, Path]:
    """Make NAME.key and, readable by its owner alone, NAME.key_secret."""
    _need_curve()
    paths = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in paths:
        if os.path.lexists(path):
            raise TransportError(f"{path} exists; choose another name, or delete it first")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    shared = f'metadata\ncurve\n    public-key = "{public}"\n'
    texts = (
        f"# ZeroMQ CURVE public key. Give this file to the other end.\n{shared}",
        f'# ZeroMQ CURVE secret key. Keep it private.\n{shared}    secret-key = "{secret}"\n',
    )
    made = []
    try:
        for path, text, mode in zip(paths, texts, (0o644, 0o600), strict=True):
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
                made.append(path)
                file.write(text)
    except OSError as error:
        for written in made:
            written.unlink()
        raise TransportError(f"cannot write {path} ({error.strerror}); check its folder") from None
    return paths


def load_keys(own: str, allow: Iterable[str] = (), server: str | None = None) -> Keys:
    """`allow` names public key files, or folders of *.key files."""
    _need_curve()
    secrets = _read_keys(Path(own), "secret")
    allowed = {
        key for name in allow for path in _key_files(name) for key in _read_keys(path, "public")
    }
    server_key = _read_keys(Path(server), "public")[0] if server else None
    return Keys(zmq.curve_public(secrets[0]), secrets[0], frozenset(allowed), server_key)


def _key_files(name: str) -> list[Path]:
    paths = sorted(Path(name).glob("*.key")) if Path(name).is_dir() else [Path(name)]
    if not paths:
        raise TransportError(f"{name} holds no .key file; put the clients' public keys there")
    return paths


def _read_keys(path: Path, kind: str) -> list[bytes]:
    keys = [key for found, key in _KEY_LINE.findall(read_text(path)) if found == kind]
    if not keys:
        suffix = ".key_secret" if kind == "secret" else ".key"
        raise TransportError(f"{path} holds no {kind} key; give a {suffix} file from `plc keygen`")
    if not all(map(_is_key, keys)):
        raise TransportError(f"the {kind} key in {path} is damaged; copy the file again")
    return [key.encode() for key in keys]


def _is_key(text: str) -> bool:
    try:
        return len(text) == _KEY_LETTERS and bool(z85.decode(text))
    except (KeyError, ValueError, struct.error):
        return False


def _need_curve() -> None:
    if not zmq.has("curve"):
        raise TransportError("this libzmq was built without CURVE; install pyzmq from its wheel")
