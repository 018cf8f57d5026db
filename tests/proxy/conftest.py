from contextlib import ExitStack

import pytest

from tests.proxy.rig import CONTROL, Rig


@pytest.fixture
def start(monkeypatch):
    with ExitStack() as stack:
        yield lambda *words: stack.enter_context(Rig(monkeypatch, *words))


@pytest.fixture
def rig(start):
    rig = start(*CONTROL)
    yield rig
    assert not rig.loop.dropped["failed"], rig.notices
