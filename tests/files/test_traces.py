import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import shared
from transports.errors import TransportError
from transports.files import text
from transports.files.traces import fit_trace, parse_trace, read_trace

FLAGS = [0, 0, 1, 0, 1, 1, 0, 0, 0, 1]


def spelled(zero="0", one="1", between="\n"):
    return between.join(one if flag else zero for flag in FLAGS)


def rows(pattern):
    return "".join(pattern.format(i=index, f=flag) + "\n" for index, flag in enumerate(FLAGS))


FORMS = [
    spelled() + "\n",
    *(
        spelled(between=gap)
        for gap in ("\r\n", "\r", "\r\r\n", "\n\n", ",", ";", " ", ", ", "\t", "")
    ),
    spelled("0.0", "1.0"),
    spelled("0.000e+00", "1.000e+00"),
    spelled("0,000E+00", "1,000E+00"),
    spelled("0,0", "1,0", ";"),
    spelled("0.0", "1.0", ","),
    spelled("FALSE", "TRUE"),
    spelled('"0"', '"1"', ","),
    str([bool(flag) for flag in FLAGS]),
    "00101100\n01\n",
    "00101\n10001\n",
    "0010 1100 01",
    "lost,note\n" + rows('{f},"two\nlines"'),
    "0,0,1,0,1,\n1,0,0,0,1\n",
    "is_lost\n" + spelled(),
    "Loss of call 7, 20 ms packets\n\nlost\n-----\n" + spelled(),
    "Trace 1\n" + spelled(),
    "# made on Monday\n" + spelled(),
    "# 0\n" + spelled(),
    "sep=;\n" + rows("{f};;"),
    "packet,lost\n" + rows("{i},{f}"),
    "#,lost\n" + rows("{i},{f}"),
    ",0\n" + rows("{i},{f}"),
    "isLost;received;note\n" + rows("{f};1;fine thanks"),
    "lost,note\n" + rows("{f},checked"),
    rows("{i}\t{f}"),
]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_flags(tmp_path, form):
    (tmp_path / "trace").write_bytes(form.encode())
    flags = read_trace(tmp_path / "trace")
    assert flags.dtype == bool
    assert flags.tolist() == FLAGS


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_gives_the_same_flags(tmp_path, encoding):
    (tmp_path / "trace").write_bytes(("Pertes mesurées\r\n" + spelled()).encode(encoding))
    assert read_trace(tmp_path / "trace").tolist() == FLAGS


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("", "no loss flags"),
        ("lost\n", "no loss flags"),
        ("0\n1\n2\n", "line 3: '2' is no loss flag"),
        ("0\n0.5\n", "line 2: '0.5'"),
        ("O\n1\n0\n", "line 1: 'O'"),
        ("NaN\n1\n0\n", "line 1: 'NaN'"),
        ("0\n#DIV/0!\n1\n", "line 2"),
        ("lost\n#REF!\n1\n", "line 2"),
        ("lost\nabout 0\n1\n", "line 2"),
        ("0\n1\ntotal 1\n", "line 3: 'total'"),
        ("10\n11\n100\n", "line 1: '10'"),
        ("0\n01\n1\n", "line 2: '01'"),
        ("0,1,,0\n", "empty"),
        ('lost\n""\n1\n', "line 2: .* empty"),
        ("1,0\n0,0\n1,0\n", "decimal comma"),
        ("received\n1\n1\n0\n", "1 means received"),
        ("# received\n1\n1\n0\n", "1 means received"),
        ("left,right\n0,1\n1,1\n0,0\n", "which column"),
        ("seq,lost\n7,0\n8,1\n10,0\n", "packet 10 follows packet 8"),
        ("RIFF\0\0\1\2", "not a text file"),
    ],
)
def test_a_doubtful_trace_is_refused_with_its_line(tmp_path, form, message):
    (tmp_path / "trace").write_text(form)
    with pytest.raises(TransportError, match=message):
        read_trace(tmp_path / "trace")


@pytest.mark.parametrize(
    "form", ["0" * 249 + "1", "0" * 250, "00000\n00001\n00000\n", "01", '"0001"', "lost\n0001\n"]
)
def test_digits_without_separators_are_never_a_number(form):
    assert parse_trace(form, "t").tolist() == [digit == "1" for digit in form if digit in "01"]


@pytest.mark.parametrize("pair", ["01", "0,1,", "0 1 ", "0.0;1.0;", "no, yes, "])
def test_one_long_row_takes_no_object_a_flag(pair):
    form = pair * 50_000
    tracemalloc.start()
    flags = parse_trace(form, "t")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(flags, np.tile([False, True], 50_000))
    assert peak < 4 * len(form) + 500_000


@pytest.mark.parametrize("row", ["{f}.0", "{i},{f}", "{f}0000000"])
def test_a_long_table_is_read_and_checked_to_its_end(row):
    form = "".join(row.format(i=index, f=index % 2) + "\n" for index in range(3000))
    assert np.count_nonzero(parse_trace(form, "t")) == 1500
    with pytest.raises(TransportError, match="line 3001"):
        parse_trace(form + row.format(i=3001, f=2), "t")


def test_an_oversized_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10)
    (tmp_path / "trace").write_text(spelled())
    with pytest.raises(TransportError, match="limit"):
        read_trace(tmp_path / "trace")


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(st.lists(st.sampled_from([*'01012,,;;\t\n\n\n ."#e-[', "lost", "seq", "TRUE"])).map("".join))
def test_any_text_gives_flags_or_one_line(form):
    try:
        assert parse_trace(form, "trace").dtype == bool
    except TransportError as error:
        assert "\n" not in str(error)


def test_a_short_last_packet_may_lack_its_flag():
    lost = np.ones(3, dtype=bool)
    assert fit_trace(lost, "t", 1000, 16_000, 320).tolist() == [True, True, True, False]
    assert fit_trace(lost, "t", 700, 16_000, 320).tolist() == [True, True, True]


@pytest.mark.parametrize(
    ("rate", "samples", "count", "advice"),
    [
        (16_000, 160_000, 1000, r"--packet-size 160 \(10 ms\)"),
        (44_100, 20_000, 40, r"--packet-size 512 \(11.61 ms\)"),
        (16_000, 160_000, 700, "belongs to this audio"),
    ],
)
def test_a_trace_of_the_wrong_length_suggests_a_size(rate, samples, count, advice):
    with pytest.raises(TransportError, match=advice):
        fit_trace(np.zeros(count, dtype=bool), "t", samples, rate, rate // 50)


def test_recorded_traces_read_as_numpy_reads_them():
    paths = sorted(shared("corpus/traces").glob("*.txt"))
    assert paths
    for path in paths:
        np.testing.assert_array_equal(read_trace(path), np.loadtxt(path))
