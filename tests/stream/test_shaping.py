"""The shipped weights: that they belong to this engine, and that they help."""

import numpy as np
import pytest
import soundfile
from scipy.signal import stft

from plc.stream.shaping import features, perceptron
from tests.stream.signals import conceal, noise, voice
from tests.support import shared


def test_the_weights_were_fitted_to_these_features():
    """If this fails, raise features.VERSION and run python -m plc.training."""
    with np.load(perceptron.SHIPPED) as stored:
        assert stored["version"] == features.VERSION
        np.testing.assert_allclose(stored["fingerprint"], features.fingerprint(), atol=1e-4)


def test_weights_of_another_version_are_refused(tmp_path):
    with np.load(perceptron.SHIPPED) as stored:
        np.savez(tmp_path / "other.npz", **{**stored, "version": features.VERSION + 1})
    with pytest.raises(ValueError, match=r"python -m plc\.training"):
        perceptron.load(tmp_path / "other.npz")


def breathy_voice():
    speech = voice(16000, 4)
    return speech + np.diff(noise(16000, 4), prepend=0) * np.abs(speech).clip(0, 0.2) * 4


def recorded_voice():
    return soundfile.read(shared("corpus/speech16/en_f_libri1069.flac"))[0]


@pytest.mark.parametrize("ahead", [0, 1])
@pytest.mark.parametrize("source", [breathy_voice, recorded_voice])
def test_shaping_brings_the_spectrum_closer_to_the_truth(ahead, source):
    speech = source()

    def error_db(blend):
        out, _ = conceal(
            speech, 16000, 320, ahead, slice(20, None, 9), slice(21, None, 18), blend=blend
        )
        got, wanted = (np.abs(stft(x, nperseg=256)[2][1:]) ** 2 for x in (out, speech))
        got, wanted = (p.reshape(16, 8, -1).sum(axis=1) + 1e-12 for p in (got, wanted))
        return np.abs(10 * np.log10(got / wanted)).mean()

    assert error_db(blend=True) < 0.9 * error_db(blend=False)
