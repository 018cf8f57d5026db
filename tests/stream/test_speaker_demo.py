"""demos/speaker_callback.py, through PortAudio on a private PulseAudio."""

import subprocess
import sys

from tests.relay.test_devices import pulse  # noqa: F401
from tests.support import ROOT


def play(device, environment):
    command = [sys.executable, ROOT / "demos" / "speaker_callback.py", device]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=180)


def test_every_block_is_played(pulse):  # noqa: F811
    done = play("pulse", pulse)
    assert "200 blocks played, 20 gaps concealed" in done.stdout, done.stderr
