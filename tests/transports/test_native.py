"""Where C libraries are looked for."""

import ctypes.util

import pytest

from transports import native


def test_homebrews_and_windows_places_are_searched(monkeypatch, tmp_path):
    monkeypatch.setattr(ctypes.util, "find_library", {"libopus-0": "C:/libopus-0.dll"}.get)
    monkeypatch.setattr(native, "_MAC_PREFIXES", [tmp_path])
    with pytest.raises(native.MissingLibrary, match=r"libopus0 on Debian.*Homebrew.*opus\.dll"):
        native.find_library("opus", "libopus0")
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/libopus.dylib").touch()
    assert native.find_library("opus", "libopus0") == str(tmp_path / "lib/libopus.dylib")
    monkeypatch.setattr(native.sys, "platform", "win32")
    assert native.find_library("opus", "libopus0") == "C:/libopus-0.dll"
