from dataclasses import replace

import numpy as np
import pytest

import plc
from plc.demo.simulation import Conditions, Simulation
from plc.demo.sources import Excerpt
from plc.demo.versions import CAPTIONS
from plc.evaluate.baselines import Burg, Repetition
from plc.evaluate.metrics import snr_db
from tests.evaluate.cases import vowel


def simulation(link, case, keys=("silence", "streamed"), **conditions):
    source = Excerpt("", case.clean, case.sample_rate).looped()
    conditions = Conditions(packet_size=case.packet_size, **conditions)
    return Simulation(link, source, conditions, keys, [*case.lost, *[True] * 50])


def joined(played, key):
    return np.concatenate([packet.audio[key] for packet in played])


def test_each_version_is_what_its_concealer_gives_alone(link):
    case = vowel(channels=2)
    run = simulation(link, case, CAPTIONS, delay_ms=40)
    played = [run.step() for _ in case.lost]

    def ours(**options):
        return plc.conceal(case.lossy(), 16_000, case.lost, packet_size=320, **options)

    expected = {
        "clean": case.clean,
        "silence": case.lossy(),
        "repeat": Repetition(case).run(),
        "burg": Burg(case).run(),
        "causal": ours(),
        "streamed": ours(lookahead_ms=40),
        "mean": ours(settings=plc.Settings(blend=False)),
    }
    for key in CAPTIONS:
        np.testing.assert_allclose(joined(played, key), expected[key], atol=1e-6, err_msg=key)
    assert played[39].waiting == [(320, "lost")] * 2
    assert played[41].waiting == [(320, "here")] * 2


def test_the_audio_that_plays_is_what_came_out_of_the_socket(link, monkeypatch):
    carry, flags = link.carry, []

    def muted(message):
        message = carry(message)
        flags.append(message.lost)
        return replace(message, payload=bytes(len(message.payload)))

    monkeypatch.setattr(link, "carry", muted)
    run = simulation(link, case := vowel())
    assert not joined([run.step() for _ in case.lost], "streamed").any()
    assert flags == case.lost.tolist()


@pytest.mark.parametrize("size", [32, 320, 1600])
def test_late_packets_are_lost_and_the_rest_stay_in_line(link, size):
    case = vowel(size=size, packets=40, lost=(10,))
    run, again = (simulation(link, case, jitter_ms=50, delay_ms=40, seed=1) for _ in range(2))
    played = [run.step() for _ in case.lost]
    assert run.packets_late == run.packets_lost - 1 > 0
    missing = np.repeat([packet.state != "here" for packet in played], size)
    kept = np.convolve(missing, np.ones(161))[: len(missing)] == 0
    assert kept.any()
    audio = joined(played, "streamed")
    np.testing.assert_array_equal(audio[kept], case.clean[kept])
    np.testing.assert_array_equal(joined([again.step() for _ in case.lost], "streamed"), audio)


def test_no_change_moves_the_audio_by_a_sample(link):
    case, random = vowel(packets=200, lost=()), np.random.default_rng(0)
    run, played = simulation(link, case), []
    for _ in range(30):
        size, delay_ms, iterations = (int(random.integers(*n)) for n in ((80, 640), (121,), (7,)))
        run.change(replace(run.conditions, packet_size=size, delay_ms=delay_ms))
        run.ours["streamed"].retune(plc.Settings(iterations=iterations))
        played += [run.step() for _ in range(3)]
    np.testing.assert_array_equal(joined(played, "streamed"), case.clean[: run.samples])


def test_an_engine_with_new_settings_knows_the_past_and_its_place(link):
    case = vowel(packets=260, lost=(250,))
    run = simulation(link, case, delay_ms=20)
    for _ in range(250):
        run.step()
    ours = run.ours["streamed"]
    ours.retune(plc.Settings(iterations=4))
    filled = run.step().audio
    assert snr_db(filled["clean"], filled["streamed"]) > 10
    found = ours.explain(0)
    assert (found.position, len(found.iterations), ours.had_future) == (250 * 320, 4, True)
    assert ours.explain(0) is None


@pytest.mark.parametrize(("loss", "burst"), [(0.5, 1), (0.9, 2), (0.8, 4), (1, 4), (0, 4)])
def test_any_loss_can_be_had_with_any_burst(loss, burst):
    flags = Conditions(packet_size=1, loss=loss, burst=burst).flags()
    assert np.fromiter(flags, bool, 5000).mean() == pytest.approx(loss, abs=0.03)
