"""Fitting the shaping's networks, on a few seconds of synthetic audio."""

import numpy as np
import pytest
import soundfile

from plc.offline.detect import channel, evidence
from plc.playout.fill import g722_state
from plc.stream.engine import Engine
from plc.stream.settings import Settings
from plc.stream.shaping import perceptron
from plc.training.examples import examples
from plc.training.streams import Stream
from tests.stream.signals import chord, voice
from tests.support import need_module, need_program
from transports.codecs import g722_kernels


@pytest.fixture
def fitting():
    need_module("torch")
    import torch

    from plc.training import fitting

    torch.set_num_threads(1)
    return fitting


def stream(*lost):
    return Stream(True, 16000, voice(16000, 2), 320, np.isin(np.arange(100), lost))


@pytest.mark.parametrize("ahead", [0, 1])
def test_training_and_the_engine_make_the_same_fill(fitting, ahead):
    import torch

    weights = {name: list(layers) for name, layers in perceptron.shipped_weights().items()}
    for layers in weights.values():  # no noise, as the two draw different phases
        layers[-1] = layers[-1].copy()
        layers[-1][-1, 2:] = -60
    weights, speech = {name: tuple(layers) for name, layers in weights.items()}, stream(40)
    ((kind, example),) = examples(speech, ahead, weights)
    layers = [torch.tensor(layer) for layer in weights[kind.name]]
    copied = fitting.shaped(layers, kind, fitting.batched([example]))[0, :320].numpy()

    engine, packets = Engine(16000, 1, Settings(), weights), speech.audio.reshape(-1, 320, 1)
    engine.receive(packets[:40].reshape(-1, 1))
    fill = engine.conceal(320, packets[41][: 320 * ahead], 0, hurry=False)[:, 0]
    assert np.corrcoef(copied, fill)[0, 1] > 0.9999
    assert copied.std() / example["truth"][384:704].std() == pytest.approx(
        fill.std() / packets[40].std(), rel=0.01
    )


def test_fitting_lowers_the_loss(fitting):
    import torch

    start = fitting.untrained()
    found = list(examples(stream(*range(10, 90, 5)), 0, dict.fromkeys(perceptron.NAMES, start)))
    kind, kept = found[0][0], [example for _, example in found]

    def loss(layers):
        return fitting.loss([torch.tensor(x) for x in layers], kind, fitting.batched(kept))

    assert loss(fitting.fit({kind: kept}, start, 20)) < 0.9 * loss(start)


def test_the_command_writes_weights_that_load(fitting, tmp_path, capsys):
    from plc.training.__main__ import main

    for name, audio in (("speech", voice(16000, 3)), ("music", chord(16000, 3))):
        (tmp_path / name).mkdir()
        soundfile.write(tmp_path / name / "clip.wav", audio, 16000)
    words = ["--speech", f"{tmp_path}/speech", "--streams", "2", "--steps", "2"]
    words += ["--out", f"{tmp_path}/weights.npz", "--music"]
    with pytest.raises(SystemExit):
        main([*words, f"{tmp_path}/absent"])
    assert "holds no .wav" in capsys.readouterr().err
    main([*words, f"{tmp_path}/music"])
    for layers in perceptron.load(tmp_path / "weights.npz").values():
        assert all(np.isfinite(layer).all() for layer in layers)
        assert not np.allclose(layers[0], fitting.untrained()[0], atol=1e-3)


def test_the_command_fits_a_detector_that_tells_a_dropout(fitting, tmp_path, monkeypatch):
    from plc.training import detector
    from plc.training.__main__ import main

    need_program("ffmpeg")
    monkeypatch.setattr(detector, "_TAKE_S", 4)
    soundfile.write(tmp_path / "clip.wav", voice(16000, 3), 16000)
    words = ["--speech", tmp_path, "--music", tmp_path, "--out", tmp_path / "weights.npz"]
    main(["--detector", "--streams", "12", "--steps", "150", *map(str, words)])
    monkeypatch.setattr(evidence, "_weights", lambda: dict(np.load(tmp_path / "weights.npz")))
    audio = voice(16000, 1).astype(float)
    audio[8000:8200] = 0
    [found] = channel.find(audio, 16000, 4000, 0)
    assert found[:2] == pytest.approx((8000, 8200), abs=8)  # a dip takes in 0.5 ms more


def test_the_command_fits_a_network_that_infers_the_scale_of_g722(fitting, tmp_path, monkeypatch):
    from plc.training.__main__ import main

    audio = voice(16000, 6) * (1.05 + np.sin(np.arange(96_000) / 300)) / 2
    soundfile.write(tmp_path / "clip.wav", audio, 16000)
    words = ["--speech", tmp_path, "--music", tmp_path, "--out", tmp_path / "weights.npz"]
    main(["--g722", "--streams", "5", "--steps", "150", *map(str, words)])
    monkeypatch.setattr(g722_state, "WEIGHTS", tmp_path / "weights.npz")
    layers, state, errors = g722_state.shipped_layers.__wrapped__(), g722_kernels.new_state(), []
    codes = g722_kernels.encode(g722_kernels.new_state(), audio).tobytes()
    for at in range(0, 16_000, 160):
        before = state.copy()
        g722_kernels.decode(state, codes[at : at + 160])
        found = g722_state.inferred(layers, before, 160, codes[at + 160 : at + 320])
        errors.append([abs(each - state)[0, g722_kernels.LOG_SCALE] for each in (found, before)])
    inferred, kept = np.mean(errors, axis=0)
    assert inferred < 0.6 * kept
