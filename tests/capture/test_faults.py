"""The captures in ../shared/corpus/faults, each with the result that its README calls right."""

from pathlib import Path

import pytest
import soundfile

from tests.relay.test_captures import relay
from tests.support import shared

# Flags, the seconds of each file, and a check of the streams' counters and the notices.
FAULTS = {
    "one_ssrc_both_ways.pcap": ("--multi", [4, 4], lambda streams, _: not any(discarded(streams))),
    "two_legs.pcap": (
        "--multi",
        [4, 4],
        lambda s, _: sorted(e["packets_lost"] for e in s) == [0, 20],
    ),
    "slow_sender.pcap": ("", None, lambda streams, _: discarded(streams) <= [2]),
    "fast_sender.pcap": ("", [4], lambda streams, _: discarded(streams) == [0]),
    "no_arrival_times.pcap": ("", [4], lambda streams, _: discarded(streams) == [0]),
    "long_hold.pcap": ("", [34], lambda streams, _: discarded(streams) == [0]),
    "wall_clock_timestamps.pcap": (
        "--delay-ms 80",
        [4],
        lambda s, _: not s[0]["concealed_samples"],
    ),
    "wrong_clock.pcap": ("", None, lambda _, said: "8000 Hz" in said and "=L16/8000" in said),
    "srtp.pcap": ("", [], lambda streams, said: streams is None and "look encrypted" in said),
    "dtmf_ends_retimed.pcap": ("", [4], lambda streams, _: streams[0]["dtmf"] == "1"),
    "sdp_in_capture.pcap": ("", [4], lambda s, said: s[0]["dtmf"] == "7" and not said),
    "noise_first.pcap": (
        "--payload-type 96=L16/16000",
        [2],
        lambda s, _: s[0]["sample_rate"] == 16000,
    ),
    "aes67_125us.pcap": (
        "--payload-type 96=L24/48000/2 --delay-ms 10",
        [0.5],
        lambda s, _: discarded(s) == [0],
    ),
    "vxlan.pcap": ("", [4], lambda streams, _: streams[0]["packets_received"] == 200),
    "two_interfaces.pcapng": ("--multi", [4, 4], lambda streams, _: discarded(streams) == [0, 0]),
}


def discarded(streams):
    return [stream["packets_discarded"] for stream in streams]


def test_no_fault_is_left_out():
    assert {path.name for path in shared("corpus/faults").glob("*.pcap*")} == set(FAULTS)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_has_its_right_result(name, capfd):
    flags, seconds, is_right = FAULTS[name]
    to = "{stream}.wav" if "--multi" in flags else "out.wav"
    stats = relay(shared(f"corpus/faults/{name}"), *flags.split(), to=to)
    assert is_right(stats and stats["streams"], capfd.readouterr().err)
    lengths = [soundfile.info(path).duration for path in Path().glob("*.wav")]
    assert len(lengths) == 1 if seconds is None else lengths == pytest.approx(seconds, abs=0.005)
