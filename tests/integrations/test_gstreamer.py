import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from plc.cli import gst_env
from plc.errors import InputError
from plc.evaluate.metrics import snr_db
from tests.integrations import rig
from tests.integrations.gst_scenarios import SCENARIOS
from tests.playout.voices import voice
from tests.support import ROOT, need, need_module, need_program, shared


@pytest.fixture(scope="module", autouse=True)
def environment(tmp_path_factory):
    need_program("gst-launch-1.0")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("a cache's folder")))
        # As in an active virtual environment, which misleads GStreamer's embedded Python.
        patch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
        try:
            rig.gst_env()
        except InputError as error:
            need("cannot load nmf-plc" in str(error), f"what the element needs ({error})")
            raise
        yield rig.gst_env()


def test_the_element_through_its_pads(environment):
    command = [sys.executable, "-m", "tests.integrations.gst_scenarios"]
    done = subprocess.run(
        command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=180
    )
    assert done.stdout.split() == [each.__name__ for each in SCENARIOS], done.stderr
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr


@pytest.mark.parametrize("element", ["nmfplc lookahead-ms=100", "nmfplc lookahead-ms=0"])
def test_a_stock_gst_launch_fills_what_its_jitter_buffer_lost(element, tmp_path):
    case = rig.lossy(voice(8000), 8000, seed=0)
    heard, missing = rig.through_gstreamer(case, element, tmp_path), case.missing()
    assert len(heard) == len(case.clean) and snr_db(case.clean[missing], heard[missing]) > 6


def test_g711_speech_with_a_tenth_lost_scores_a_pesq_of_3_5(tmp_path):
    need_module("pesq")
    from pesq import pesq

    scores = []
    for case in rig.speech(shared("corpus/speech16"), 8000, 20)[::5]:
        heard = rig.through_gstreamer(case, "nmfplc", tmp_path)
        assert len(heard) == len(case.clean)
        scores.append(pesq(8000, case.clean[:, 0], heard[:, 0], "nb"))
    assert np.mean(scores) >= 3.5


def test_gst_env_names_what_is_missing(tmp_path, monkeypatch, capsys):
    def complaint(**variables):
        with monkeypatch.context() as patch, pytest.raises(InputError) as raised:
            for name, value in variables.items():
                patch.setenv(name, value)
            gst_env.run(None)
        assert capsys.readouterr().out == ""  # or the shell would evaluate it
        return str(raised.value)

    assert "gstreamer1.0-tools" in complaint(PATH=str(tmp_path))
    assert "python3-plugin-loader" in complaint(GST_PLUGIN_SYSTEM_PATH_1_0=str(tmp_path))
    for name in ("gst-launch-1.0", "gst-inspect-1.0"):
        (tmp_path / name).symlink_to(shutil.which(name))
    (tmp_path / "python3").symlink_to(shutil.which("false"))
    assert "python3-gst-1.0" in complaint(PATH=str(tmp_path))


def test_gst_env_names_both_pythons_if_they_differ(monkeypatch):
    monkeypatch.setattr("sysconfig.get_python_version", lambda: "3.99")
    with pytest.raises(InputError, match=r"embeds Python (3\.\d+), .* 3\.99; .* python\1 -m venv"):
        gst_env.run(None)
