"""What has been released, pinned. Lines may be added here; none may ever change or go."""

import inspect
import json
import re
import subprocess

import numpy as np
import pytest
import soundfile

import plc
from plc.cli.main import build_parser, main
from plc.service.metrics import exposition
from tests.capture import tap
from tests.integrations.rig import gst_env
from tests.proxy import rig
from tests.support import need_module, need_program
from transports.codecs import pcm
from transports.files.gaps import read_gaps
from transports.zeromq import wire
from transports.zeromq.curve import load_keys

CALLS = """
Assembler(sample_rate, channels=1, *, wait_ms=100.0, payload_types=None, settings=None)
Assembler.push(packet)
Assembler.flush()
Repairer(*, payload_types=None, longest_gap_ms=80, settings=None)
Repairer.feed(datagram, now_s, *, hurry=False)
Repairer(*, deadline_ms=None)
Repairer.poll(now_s, *, hurry=False)
Repairer.map_rtcp(datagram)
Packet(sequence, timestamp, audio=None, *, encoding=None)
Receiver(sample_rate, channels=1, *, payload_types=None)
Concealer(sample_rate, channels=1, *, lookahead_ms=0.0, settings=None)
Concealer.reset()
Concealer.process(block, lost=False)
Concealer.flush()
Concealer.fill(samples, future=None, *, future_offset=0, hurry=False)
Concealer.correct(block, *, age_samples)
Concealer.factors()
Concealer.explain()
Explanation(*, position, guess, iterations, mean, std, variances)
Packet(sequence, timestamp, audio=None, *, stream_id=0, lost=False, concealed=False)
Packet(sequence, timestamp, audio=None, *, silence=False, noise_dbov=None, end=False)
Receiver(sample_rate, channels=1, *, delay_ms=None, min_delay_ms=None, max_delay_ms=None)
Receiver(sample_rate, channels=1, *, settings=None)
Receiver.push(packet, now_s)
Receiver.pull(samples, now_s, *, hurry=False)
Settings(*, quality="medium", iterations=None, nmf=True, first_guess=True, blend=True)
conceal(audio, sample_rate, lost, *, packet_size, lookahead_ms=0.0, settings=None)
fit(audio, sample_rate, missing, *, method="em-tf", **options)
inpaint(audio, sample_rate, missing, *, method="auto", **options)
""".strip().splitlines()

FORMATS = "--codec= --from-raw= --rate= --channels= --device= --payload-type= --sdp= --sdp-out="
KEYS = "--key= --allow= --server-key="
LOSS, PACKETS = "--loss= --burst= --seed= --trace=", "--packet-ms= --packet-size="
# A flag that takes a value ends in =, and capitals stand for positional arguments.
COMMANDS = {
    "demo": f"A {LOSS} {PACKETS} --out= --jitter-ms= --delay-ms= --seconds= --metrics= --live "
    "--device=",
    "send": f"A {LOSS} {PACKETS} {FORMATS} {KEYS} --to= --to-listen --stream= --wait= --quiet "
    "--flag-loss --jitter-ms= --reorder= --duplicate=",
    "relay": f"{FORMATS} {KEYS} --from= --to= --from-connect --to-listen --to-raw= --packet-ms= "
    "--delay-ms= --min-delay-ms= --max-delay-ms= --quality= --multi --stream= --share= "
    "--max-streams= --workers= --expire= --idle-exit= --once --stats= --metrics= --quiet",
    "conceal": f"A B {PACKETS} --trace= --lookahead-ms= --quality= --jobs=",
    "inpaint": f"A B {PACKETS} --gaps= --zeros --min-zeros-ms= --method=",
    "bench": f"A {LOSS} {PACKETS} --concealers= --lookahead-ms= --metrics= --libopus= --content= "
    "--rate= --g711 --keep-channels --conditions= --subset= --every= --jobs= --json=",
    "keygen": "A",
}
COMMANDS["relay"] += " --no-pace --to-rate= --to-channels= --status-every="
COMMANDS["inpaint"] += " --detect --max-gap-ms= --pad-ms= --exact --labels= --dry-run --jobs="
COMMANDS["bench"] += " --outputs= --codec="
COMMANDS["calls"] = "A --json= --out= --payload-type= --sdp="
COMMANDS["proxy"] = (
    "--listen= --to= --payload-type= --sdp= --control= --interface= --advertise= --ports= "
    "--max-calls= --expire= --longest-gap-ms= --quality= --stats= --metrics= --quiet "
    "--status-every="
)
COMMANDS["proxy"] += " --upstream= --repair-above= --state= --delete-delay= --deadline-ms="
COMMANDS["gst-env"] = ""
COMMANDS["demo"] += " --web --port="
REQUIRED = {"send": {"--to"}, "relay": {"--from", "--to"}}

RECEIVER_TOTALS = """packets_received packets_lost packets_discarded packets_duplicated
packets_reordered packets_concealed_upstream total_samples_received concealed_samples
concealment_events model_fills fallback_fills inserted_samples_for_deceleration
removed_samples_for_acceleration jitter_buffer_delay jitter_buffer_emitted_count"""
RECEIVER_STATS = f"{RECEIVER_TOTALS} jitter delay_ms target_delay_ms"
METRICS = """streams_active streams_ended_total packets_received_total packets_lost
packets_discarded_total packets_duplicated_total packets_reordered_total
packets_concealed_upstream_total samples_received_total concealed_samples_total
concealment_events_total model_fills_total fallback_fills_total
inserted_samples_for_deceleration_total removed_samples_for_acceleration_total
jitter_buffer_delay_seconds_total jitter_buffer_emitted_samples_total blocks_sent_total
missed_deadlines_total dropped_total"""
LABELS = "0.100000\t0.120000\tsilent\n0.500000\t0.500125\theld in channel 2\n"
REPAIRS = """packets_received packets_lost packets_repaired packets_discarded packets_duplicated
packets_reordered repairs_skipped"""


def absent(names, present):
    return [name for name in names.split() if name not in present]


@pytest.mark.parametrize("call", CALLS)
def test_a_released_call_still_binds_as_it_did(call):
    path, _, parameters = call.partition("(")
    then = inspect.signature(eval(f"lambda {parameters[:-1]}: None")).parameters
    now = dict(inspect.signature(eval(f"plc.{path}")).parameters)
    now.pop("self", None)
    assert path.split(".")[0] in plc.__all__
    for place, (name, old) in enumerate(then.items()):
        assert now[name].kind == old.kind
        assert old.default is old.empty or now[name].default == old.default
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(now)[place] == name
    assert [name for name in now.keys() - then.keys() if now[name].default is now[name].empty] == []


def test_the_released_deadline():
    assert plc.Repairer(deadline_ms=25).due_s is None
    assert not absent("packets_overdue packets_inserted unrepaired", dir(plc.Repairer().stats))


def test_the_released_attributes():
    concealer = plc.Concealer(8000, lookahead_ms=20)
    assert (concealer.latency_samples, plc.Packet(0, 0, np.zeros(7)).samples) == (160, 7)
    counters = "samples concealed_samples concealment_events model_fills fallback_fills"
    assert not absent(counters, dir(concealer.stats))
    assert not absent(RECEIVER_STATS, dir(plc.Receiver(8000).stats))
    options = {"frame_length": 64, "hop": 32, "bins": 64, "components": 2, "iterations": 1}
    options |= {"nmf_iterations": 1, "seed": 0, "callback": None}
    options |= {"solution_tolerance": 0.0, "objective_tolerance": 0.0}
    tone, missing = np.sin(np.arange(400.0)), np.arange(400) == 200
    assert not absent(
        "audio W H objectives deviation", dir(plc.fit(tone, 8000, missing, **options))
    )


@pytest.mark.parametrize("command", COMMANDS)
def test_the_released_flags(command):
    actions = build_parser(command)._subparsers._group_actions[0].choices[command]._actions
    flags = [flag + "=" * (each.nargs != 0) for each in actions for flag in each.option_strings]
    positional = "AB"[: sum(not each.option_strings for each in actions)]
    assert not absent(COMMANDS[command], [*flags, *positional])
    required = {each.option_strings[0] for each in actions if each.required and each.option_strings}
    assert required <= REQUIRED.get(command, set())


@pytest.fixture
def clip(tmp_path):
    soundfile.write(tmp_path / "in.wav", 0.3 * np.sin(np.arange(8000) / 5), 8000)
    return str(tmp_path / "in.wav")


def test_the_relays_json_and_metrics(clip, tmp_path, capfd):
    words = ["--to", f"{tmp_path}/out.wav", "--stats", f"{tmp_path}/stats.json"]
    assert main(["relay", "--from", clip, *words]) == 0
    stats = json.loads((tmp_path / "stats.json").read_text())
    ready, *_, summary = map(json.loads, capfd.readouterr().err.splitlines())
    assert (stats["version"], ready["version"], summary["version"]) == (1, 1, 1)
    assert not absent("event time message from to metrics workers", ready)
    for report in (stats, summary):
        assert not absent("streams_active streams_ended totals dropped", report)
        assert not absent(f"{RECEIVER_TOTALS} blocks_sent missed_deadlines", report["totals"])
    own = "stream_id address sample_rate channels encoding blocks_sent missed_deadlines"
    assert not absent(f"{RECEIVER_STATS} {own} max_lateness_ms dtmf", stats["streams"][0])
    assert not absent(METRICS, re.findall(r"# TYPE plc_(\w+)", exposition(stats)))


def test_the_benchmarks_json(clip, tmp_path):
    words = ["--concealers", "plc", "--metrics", "snr", "--jobs", "1"]
    assert main(["bench", clip, *words, "--json", f"{tmp_path}/bench.json"]) == 0
    report = json.loads((tmp_path / "bench.json").read_text())
    assert report["version"] == 1
    assert not absent("plc_version machine results clips notes", report)
    assert not absent("processor cores system python clock peak_process_bytes", report["machine"])
    shared = "concealer lookahead_ms lookahead_packets condition loss_rate scores cpu_share"
    means = "subset library clips cpu_ratio packet_time_ms p99_packet_share peak_memory_bytes"
    assert not absent(f"{shared} {means}", report["results"][0])
    assert not absent(f"{shared} clip held_out", report["clips"][0])


def test_a_wire_message_of_version_1():
    # Stream 7, number 1, at sample 160 and last: two s16le samples at 8 kHz, the second one lost.
    data = bytes.fromhex(
        "07000000 4e504c43 01 24 1800 01000000 a000000000000000 02000000 401f0000 01 01 0000"
        "02 0040 00e0"
    )
    message = wire.parse(data)
    assert (message.stream_id, message.sequence, message.timestamp, message.end) == (
        7,
        1,
        160,
        True,
    )
    assert message.format == (8000, 1, "s16le") and message.lost.tolist() == [False, True]
    assert pcm.decode(message.payload, "s16le", 1)[0, 0] == 0.5
    assert wire.serialise(message) == data
    codes = {
        wire.parse(data[:24] + bytes(4) + data[28:33] + bytes([n, 0, 0])).format[2]: n
        for n in range(1, 10)
    }
    assert list(codes) == [
        "s16le",
        "f32le",
        "s24le",
        "s32le",
        "f64le",
        "pcmu",
        "pcma",
        "s16be",
        "s24be",
    ]


def test_key_files_of_version_1(tmp_path):
    """This pair was made for the test, and guards nothing."""
    public, secret = (
        "pg?W(<IE-jz:YP6*&KHBcpxA{zX%cnjweTh9LvE/",
        "RCnrSVk$3m.G[2d9m<v)KB97!UI&WSs6&3L+$:=g",
    )
    body = f'metadata\ncurve\n    public-key = "{public}"\n'
    (tmp_path / "a.key").write_text(
        f"# ZeroMQ CURVE public key. Give this file to the other end.\n{body}"
    )
    (tmp_path / "a.key_secret").write_text(
        f'# ZeroMQ CURVE secret key. Keep it private.\n{body}    secret-key = "{secret}"\n'
    )
    keys = load_keys(f"{tmp_path}/a.key_secret", [f"{tmp_path}/a.key"], f"{tmp_path}/a.key")
    assert (keys.public, keys.secret) == (public.encode(), secret.encode())
    assert (keys.allowed, keys.server) == ({public.encode()}, public.encode())


def test_the_counters_of_the_assembler_and_the_repairer():
    assert not absent(RECEIVER_STATS, dir(plc.Assembler(8000).stats))
    assert not absent(f"{REPAIRS} jitter codec repaired_by_ssrc", dir(plc.Repairer().stats))


def test_the_json_of_a_captures_calls(tmp_path):
    capture = tap.write(tap.rtp(tap.voice(1)[0]), path=f"{tmp_path}/call.pcap")
    words = ["--json", f"{tmp_path}/calls.json", "--out", f"{tmp_path}/out"]
    assert main(["calls", capture, *words]) == 0
    report = json.loads((tmp_path / "calls.json").read_text())
    assert report["version"] == 1 and not absent("calls calls_without_rtp notices", report)
    [call] = report["calls"]
    assert not absent("call_id from to start start_s duration_s file streams", call)
    fields = """stream_id address destination codec payload_types sample_rate channels encoding
    encrypted start_s duration_s packets_received packets_lost packets_duplicated packets_reordered
    packets_discarded packets_undecoded loss_bursts longest_burst jitter mean_jitter_ms
    max_jitter_ms concealed_samples dtmf channel"""
    assert not absent(fields, call["streams"][0])
    assert not absent("call-001.wav index.html", [path.name for path in tmp_path.glob("out/*")])


def test_the_proxys_replies_records_and_metrics(monkeypatch):
    with rig.Rig(monkeypatch, *rig.CONTROL) as proxy:
        alice, _ = proxy.call()
        alice.send(rig.tone(0), rig.tone(1))
        assert proxy.ng("ping") == {"result": "pong"}
        assert proxy.ng("list") == {"result": "ok", "calls": ["call"]}
        assert proxy.ng("query", call_id="other")["error-reason"] == "Unknown call-id"
        reply = proxy.ng("delete")
        report = proxy.calls.report()
    assert reply.keys() >= {"result", "created", "last signal", "tags", "totals"}
    media = reply["tags"]["a"]["medias"][0]
    assert not absent("index type protocol streams repair", media)
    assert not absent(f"{REPAIRS} jitter_us codec", media["repair"])
    assert media["streams"][0].keys() >= {"local port", "endpoint", "flags", "stats"}
    assert not absent("packets bytes errors", reply["totals"]["RTP"])
    assert report["version"] == 1
    assert not absent("calls_active calls_ended calls_refused totals dropped calls", report)
    [call] = report["calls"]
    assert not absent(f"{REPAIRS} call_id started duration_s ended_by streams", call)
    assert not absent(f"{REPAIRS} media protocol from port to codec jitter", call["streams"][0])
    metrics = """calls_active calls_ended_total calls_refused_total packets_received_total
    packets_lost packets_repaired_total packets_discarded_total packets_reordered_total
    packets_duplicated_total repairs_skipped_total dropped_total"""
    assert not absent(metrics, re.findall(r"# TYPE plc_(\w+)", exposition(report)))


def test_a_file_of_labels_with_channels(tmp_path):
    (tmp_path / "a.txt").write_text(LABELS)
    assert read_gaps(tmp_path / "a.txt", 8000, 8000) == [(800, 960, None), (4000, 4001, 1)]


def test_the_exported_types():
    assert issubclass(plc.InputError, ValueError)
    assert isinstance(plc.Concealer(8000).stats, plc.ConcealerStats)
    assert isinstance(plc.Receiver(8000).stats, plc.ReceiverStats)
    assert isinstance(plc.Assembler(8000).stats, plc.ReceiverStats)
    assert isinstance(plc.Repairer().stats, plc.RepairerStats)


def test_the_released_aiortc_adapter():
    need_module("aiortc")
    from plc.integrations.aiortc import repair, stats

    inspect.signature(repair).bind(target=None, wait_ms=60, settings=None)
    inspect.signature(stats).bind(receiver=None)


def test_the_released_pipecat_serializers():
    need_module("pipecat")
    from plc.integrations import pipecat

    for provider in ("Twilio", "Telnyx", "Plivo", "Exotel"):
        assert hasattr(getattr(pipecat, f"{provider}FrameSerializer"), "stats")


def test_the_released_element():
    need_program("gst-inspect-1.0")
    env = gst_env()
    said = subprocess.check_output(["gst-inspect-1.0", "nmfplc"], env=env, text=True)
    names = "lookahead-ms stats samples concealed-samples concealment-events"
    names += " model-fills fallback-fills"
    assert not absent(names, re.findall(r"[\w-]+", said))


def test_the_proxys_reasons_and_its_journal(monkeypatch, tmp_path):
    from plc.proxy.upstream.journal import Journal

    with rig.Rig(monkeypatch, *rig.CONTROL) as proxy:
        totals = proxy.calls.report()["totals"]
    reasons = ("codec", "encryption", "length", "timestamps", "fec", "time")
    assert not absent(" ".join(f"unrepaired_{each}" for each in reasons), totals)
    assert not absent("packets_overdue packets_inserted", totals)
    assert plc.Repairer().stats.unrepaired == {}
    saved = b"d7:versioni1e7:call-id1:c4:tagsl1:x1:ye11:negotiationlde0:de0:ee"
    (tmp_path / "a.call").write_bytes(saved)
    assert [entry["tags"] for entry in Journal(tmp_path).entries()] == [["x", "y"]]
