import ctypes.util
import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from plc.cli.main import main
from plc.evaluate import metrics
from plc.evaluate.corpus import Preparation, load_case
from plc.evaluate.suite import SuiteRow, read_suite
from tests.evaluate.cases import vowel
from tests.support import need, need_libopus, need_module, run_plc, shared
from transports.codecs import pcm
from transports.errors import TransportError

HEADER = "clip\tcondition\tpacket_size\ttrace\n"


@pytest.fixture
def corpus(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "clips").mkdir()
    for name in "abcd":
        soundfile.write(f"clips/{name}.wav", vowel(channels=2).clean, 16_000)
    (tmp_path / "tenth.txt").write_text("0\n" * 9 + "1\n")
    (tmp_path / "fifth.txt").write_text("0\n" * 8 + "1\n" * 2)
    rows = [f"clips/{c}.wav\t{t}\t320\t{t}.txt\n" for c in "dcba" for t in ("tenth", "fifth")]
    (tmp_path / "suite.tsv").write_text(HEADER + "".join(rows))
    return tmp_path


@pytest.fixture
def bench(capsys):
    def report(*words, status=0):
        assert main(["bench", "--jobs", "1", "--json", "-", *map(str, words)]) == status
        return json.loads(capsys.readouterr().out)

    return report


def rows(report, subset="all"):
    return [row for row in report["results"] if row["subset"] == subset]


def test_a_suite_reports_each_condition_and_the_held_out_clips(corpus, bench):
    report = bench("suite.tsv", "--concealers", "silence,burg,plc", "--metrics", "snr")
    assert report["version"] == 1
    assert [(row["condition"], round(row["loss_rate"], 3)) for row in rows(report)[::4]] == [
        ("tenth", 0.1),
        ("fifth", 0.2),
    ]
    assert {clip["clip"] for clip in report["clips"] if clip["held_out"]} == {"clips/c.wav"}
    assert [rows(report, name)[0]["clips"] for name in ("all", "tuning", "held-out")] == [4, 3, 1]
    silence, burg, causal, ahead = rows(report)[:4]
    assert silence["scores"] == {"gap_snr_db": 0} and ahead["scores"]["gap_snr_db"] > 6
    assert (causal["lookahead_ms"], ahead["lookahead_packets"]) == (0, 1)
    assert causal["cpu_ratio"]["burg"] == pytest.approx(causal["cpu_share"] / burg["cpu_share"])
    times = causal["packet_time_ms"]
    assert 0 < times["median"] <= times["p99"] <= times["max"]
    assert causal["peak_memory_bytes"] > silence["peak_memory_bytes"]


def test_a_quick_look_keeps_the_held_out_clips_out(corpus, bench):
    words = "--subset tuning --every 2 --conditions fifth --concealers repeat --metrics none"
    clips = bench("suite.tsv", *words.split())["clips"]
    assert [(c["clip"], c["condition"], c["scores"]) for c in clips] == [
        ("clips/d.wav", "fifth", {}),
        ("clips/a.wav", "fifth", {}),
    ]


def test_a_folder_gets_seeded_loss_and_a_bad_clip_is_named(corpus, bench):
    (corpus / "clips/broken.wav").write_text("no audio")

    def run(seed):
        words = f"clips --loss 0.3 --seed {seed} --concealers repeat --metrics snr"
        report = bench(*words.split(), status=1)
        assert "broken.wav" in report["notes"][0]
        return [clip["scores"]["gap_snr_db"] for clip in report["clips"]]

    assert run(1) == run(1) != run(2)
    assert len(set(run(1))) == 4


def test_a_folder_of_traces_pairs_by_name_then_in_turn(corpus, bench):
    (corpus / "fifth.txt").rename("b_is_lost.txt")
    report = bench("clips", "--trace", ".", "--concealers", "silence", "--metrics", "none")
    assert [clip["loss_rate"] for clip in report["clips"]] == [0.2, 0.2, 0.2, 0.1]


def test_g711_keeps_the_packet_duration(corpus):
    entry = SuiteRow("a", corpus / "clips/a.wav", "x", 320, corpus / "tenth.txt")
    case = load_case(entry, Preparation(packet_size=lambda rate, size: size, g711=True))
    assert (case.sample_rate, case.packet_size, case.speech) == (8000, 160, True)
    assert (pcm.decode(pcm.encode(case.clean, "pcmu"), "pcmu", 1) == case.clean).all()


def test_absent_metrics_are_reported_and_stereo_gets_its_image(corpus, bench, monkeypatch):
    monkeypatch.setattr(metrics, "installed", lambda name: not metrics.is_perceptual(name))
    report = bench(
        "clips/a.wav", "--trace", "tenth.txt", "--concealers", "repeat", "--keep-channels"
    )
    assert list(rows(report)[0]["scores"]) == [
        "gap_snr_db",
        "balance_error_db",
        "correlation_error",
    ]
    assert 'pip install ".[bench]"' in report["notes"][0]


def test_workers_give_the_same_scores_and_the_table_shows_them(corpus, bench):
    need_module("pystoi")
    words = ["suite.tsv", "--conditions", "tenth", "--concealers", "repeat", "--metrics", "stoi"]
    done = run_plc("bench", *words, "--jobs", 2, "--json", "out.json")
    assert (done.returncode, done.stderr) == (0, "")
    stoi = rows(json.loads((corpus / "out.json").read_text()))[0]["scores"]["stoi"]
    assert stoi == pytest.approx(rows(bench(*words))[0]["scores"]["stoi"])
    assert f"{stoi:.3f}" in done.stdout and "tenth, held out: 1 clip," in done.stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("absent", "does not exist"),
        ("tenth.txt", "neither audio nor a suite"),
        ("clips --concealers magic", "no concealer is called 'magic'"),
        ("clips --metrics taste", "no metric is called 'taste'"),
        ("clips --lookahead-ms=-1", "give 0 to 1000"),
        ("clips --loss 10", "0.1 for 10%"),
        ("clips --loss 0.1 --trace tenth.txt", "leave out --loss"),
        ("clips --libopus tenth.txt", "--libopus: cannot load"),
        ("clips --packet-size 2", "give 16 to 3200"),
        ("suite.tsv --conditions third", "choose from tenth, fifth"),
        ("suite.tsv --json suite.tsv", "overwrite the input"),
        ("suite.tsv --json absent/out.json", "folder does not exist"),
    ],
)
def test_bad_input_gets_one_line(corpus, capsys, words, message):
    assert main(["bench", *words.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_suite_reads_the_same_from_a_spreadsheet(corpus):
    saved = (
        "My suite\r\n\r\nTrace;Packet size;Clip;Condition;\r\ntenth.txt;320,0;clips\\d.wav;tenth;"
    )
    (corpus / "saved.csv").write_bytes(saved.encode("utf-16"))
    assert read_suite(corpus / "saved.csv") == read_suite(corpus / "suite.tsv")[:1]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("clips/z.wav\tx\t320\ttenth.txt", "line 2: clips/z.wav does not exist"),
        ("clips/a.wav\tx\t20 ms\ttenth.txt", "line 2: '20 ms' is no packet size"),
        ("clips/a.wav\tx\t320", "line 2: the trace is missing"),
    ],
)
def test_a_faulty_suite_names_its_line(corpus, row, message):
    (corpus / "suite.tsv").write_text(HEADER + row)
    with pytest.raises(TransportError, match=message):
        read_suite(corpus / "suite.tsv")


def test_scores_agree_with_the_independent_ruler(bench, tmp_path):
    for module in ("pesq", "pystoi", "speechmos"):
        need_module(module)
    clip, trace = shared("corpus/speech16/en_f_libri32.flac"), shared("corpus/traces")
    suite = tmp_path / "one.tsv"
    suite.write_text(f"{HEADER}{clip}\tmeasured\t320\t{trace / 'plc2022_2307_is_lost.txt'}\n")
    command = [sys.executable, shared("score.py"), suite, "--lookahead-ms", "20"]
    ruler = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["measured"]
    ours = rows(bench(suite, "--concealers", "plc", "--lookahead-ms", 20))[0]["scores"]
    for key in ("pesq_wb", "stoi", "plcmos"):
        assert ours[key] == pytest.approx(ruler[key], abs=0.002)


def test_the_music_peers_land_on_their_known_scores(bench):
    need_libopus()
    words = ["--conditions", "random", "--concealers", "burg,opus", "--metrics", "snr"]
    burg, opus = rows(bench(shared("suites/music.tsv"), *words))
    assert burg["scores"]["gap_snr_db"] == pytest.approx(9.1, abs=0.1)
    assert opus["scores"]["gap_snr_db"] == pytest.approx(3.8, abs=0.5)


@pytest.mark.parametrize(
    ("lossy", "clean", "trace", "size"),
    [
        ("lossy_signals", "clean_signals", "lossy_signals/a_is_lost.txt", 320),
        ("lossy", "clean", "traces/a.txt", 512),
    ],
    ids=["Microsoft", "IS2"],
)
def test_a_challenge_is_scored_with_its_own_traces(
    corpus, bench, capsys, lossy, clean, trace, size
):
    audio = vowel().clean[: 30 * size]
    lost = [k % 5 == 4 for k in range(30)]
    for folder in (lossy, clean, "traces", "mine"):
        (corpus / "set" / folder).mkdir(parents=True)
    (corpus / "set" / trace).write_text("".join(f"{flag:d}\n" for flag in lost))
    soundfile.write(f"set/{lossy}/a.wav", audio * ~np.repeat(lost, size)[:, None], 16_000)
    soundfile.write(f"set/{clean}/a.wav", audio, 16_000)
    soundfile.write("set/mine/a.flac", audio / 2, 16_000)
    words = ("set", "--concealers", "silence", "--metrics", "snr", "--outputs", "set/mine")
    report = bench(*words)
    assert [row["scores"]["gap_snr_db"] for row in rows(report)] == pytest.approx(
        [0, 6.02], abs=0.01
    )
    assert [(row["clips"], row["loss_rate"]) for row in rows(report)] == [(1, 0.2)] * 2
    assert rows(report)[1]["cpu_share"] is None and main(["bench", *words]) == 0
    assert "set/mine" in capsys.readouterr().out

    (corpus / "set" / clean / "a.wav").unlink()
    report = bench(*words)
    assert rows(report)[0]["scores"] == {} and "no clean audio" in report["notes"][0]
    assert main(["bench", "set", "--loss", "0.1"]) == 1
    assert "already lost" in capsys.readouterr().err


GUEST = """
import numpy as np

class Late:
    latency_samples = 5
    def __init__(self, rate, channels): self.held = np.zeros(5)
    def process(self, packet, lost):
        both = np.r_[self.held, packet + lost * 0.1]
        self.held = both[-5:]
        return both[:-5]
    def flush(self): return self.held

def whole(audio, rate, lost, *, packet_size): return audio + 0.1 * np.repeat(lost, packet_size)
def short(audio, rate, lost, *, packet_size): return audio[1:]
def broken(audio, rate, lost, *, packet_size): return 1 / 0
"""


def test_a_researchers_own_concealer_is_scored(corpus, bench, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (corpus / "my_plc.py").write_text(GUEST)
    names = ",".join(f"my_plc:{name}" for name in ("Late", "whole", "short", "broken"))
    report = bench("clips/a.wav", "--trace", "tenth.txt", "--concealers", names, "--metrics", "snr")
    late, whole = rows(report)
    assert late["scores"]["gap_snr_db"] == pytest.approx(whole["scores"]["gap_snr_db"], abs=1e-4)
    assert late["scores"]["gap_snr_db"] < -0.1 and late["cpu_share"] > 0
    assert "shape" in report["notes"][0] and "ZeroDivisionError" in report["notes"][1]
    assert main(["bench", "clips", "--concealers", "my_plc:absent"]) == 1
    assert "cannot load my_plc:absent" in capsys.readouterr().err


def test_the_repair_path_is_scored_through_a_plain_decoder(corpus, bench):
    need(ctypes.util.find_library("spandsp"), "libspandsp2")
    report = bench("clips/a.wav", "--trace", "tenth.txt", "--codec", "pcmu", "--metrics", "snr")
    scores = {row["concealer"]: row["scores"]["gap_snr_db"] for row in rows(report)}
    assert list(scores) == ["plain", "repair", "relay"]
    assert min(scores["repair"], scores["relay"]) > 3 and scores["repair"] != scores["plain"]
