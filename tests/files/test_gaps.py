import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plc.offline.gaps import Gap, joined
from transports.errors import TransportError
from transports.files.gaps import read_gaps

RATE, SAMPLES = 16_000, 32_000
GAPS = [(8_000, 8_320), (20_160, 20_800)]
TRACE = "".join(f"{int(packet in (25, 63, 64))}\n" for packet in range(100))


def gaps_of(folder, form, samples=SAMPLES, **options):
    (folder / "gaps").write_text(form, encoding="utf-8")
    listed = read_gaps(folder / "gaps", RATE, samples, **options)
    return [gap[:2] for gap in joined(Gap(*gap) for gap in listed)]


@pytest.mark.parametrize(
    "form",
    [
        TRACE,
        TRACE.replace("\n", ""),
        TRACE.replace("\n", ","),
        "time,lost\n" + "".join(f"{i / 50},{flag}\n" for i, flag in enumerate(TRACE.split())),
        "0.500000\t0.520000\tclick, loud\n1.260000\t1.300000\t\n",
        "0,500000\t0,520000\t1\n\\\t100,0\t900,0\n1,260000\t1,300000\t2\n",
        "0.5,0.52\n1.26,1.3",
        'start,end,note\n0.5,0.52,"a ""click"",\n\n1.0,1.1"\n1.26,1.3,"b\r\nc"\n',
        '"two\nlines";start;end\n"a\nb";0,5;0,52\nc;1,26;1,3\n',
        '0.5\t0.52\t"stray\n1.26\t1.3\tquotes"\n',
        "\ufeffGaps in take 2\r\n\r\nstart,end\r\n0.5,0.52\r\n,\r\n1.26,1.3\r\n",
        "Anfang;Ende\n0,5;0,52\n1,26;1,3\n",
        '"0,5","0,52"\n"1,26","1,3"\n',
        "0,5 0,52\n1,26 1,3\n",
        "  5.000e-01   5.200e-01\n  1.260e+00   1.300e+00\n",
        "0.5,0.52,1.26,1.3",
        "0.5,0.52;1.26,1.3",
        "0.5 0.52 1.26 1.3",
        "0,5;0,52;1,26;1,3",
        "id,end,start\n1,0.52,0.5\n2,1.3,1.26\n",
        "Start (ms),End (ms)\n500,520\n1260,1300\n",
        "# start_ms end_ms\n500 520\n1260 1300\n",
        "start_sample;length_samples\n8000;320\n20160;640\n",
        "startTime,durationMs\n0.5,20\n1.26,40\n",
        "500 ms,520 ms\n1.26 s,1.3 s\n",
        "0:00.5,0:00.52\n00:00:01.260,00:00:01.300\n",
        "1.28,1.3\n0.5,0.52\n1.26,1.29\n",
        "\uff10.\uff15,0.52\n1.26,1.3\n",
    ],
)
def test_every_form_gives_the_same_gaps(tmp_path, form):
    assert gaps_of(tmp_path, form) == GAPS


def test_two_flags_are_a_gap_of_a_second(tmp_path):
    assert gaps_of(tmp_path, "0,1\n") == [(0, RATE)]


def test_a_trace_takes_its_packet_size_and_stops_at_the_end(tmp_path):
    assert gaps_of(tmp_path, "1\n0\n0\n1\n", 350, packet_size=100) == [(0, 100), (300, 350)]


def test_a_list_may_be_empty_under_its_header(tmp_path):
    assert gaps_of(tmp_path, "start,end\n") == []


def test_a_rounded_end_is_cut_to_the_audio(tmp_path):
    assert gaps_of(tmp_path, "1.9,2.0005\n") == [(30_400, SAMPLES)]


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("Take 2\n", "holds no gaps"),
        ("start_ms;end_ms\n1.250;1.290\n", "line 2: '1.250' .* thousands"),
        ("1.250 ms\t1.290 ms\n", "thousands"),
        ('0.5,0.52,"two\nlines"\n1.0,1.1\n1.26\n', "line 4: .* lacks a start or an end"),
        ("0.5,0.52\n1.9,2.1\n", "line 2: .* past the end"),
        ("8000,8320\n", "start_sample"),
        ("0.5,0.02\n", "ends before it starts"),
        ("0.5\t0.5\tpoint\n", "not a point"),
        ("-0.5,0.52\n", "no time"),
        ("0.5,0.52\n1.26\n", "line 2: .* lacks a start or an end"),
        ("n/a\t0.52\tfirst click\n1.26\t1.3\tsecond\n", "line 1: 'n/a'"),
        ("start,end\n#REF!,0.52\n", "line 2"),
        ("0,5,0,52\n1,26,1,3\n", "ambiguous"),
        ("start,end\n0,5,0,52\n", "ambiguous"),
        ("1,0.5,0.52\n2,1.26,1.3\n", "ambiguous"),
        ("start_ms;end_ms\n500;520\n1.260;1.300\n", "thousands"),
        ("0.5;0.52\n1,260;1,300\n", "thousands"),
        ("start_frame,end_frame\n1,2\n", "not read"),
        (TRACE + TRACE, "--packet-size 160"),
        (TRACE + "2\n", "line 101: '2' is no loss flag"),
    ],
)
def test_a_doubtful_list_is_refused_with_its_line(tmp_path, form, message):
    with pytest.raises(TransportError, match=message):
        gaps_of(tmp_path, form)


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(
    st.lists(
        st.sampled_from([*'01,,;\t\n\n .":#e', "0.5", "1.5", "1e999", "start", "end", "ms", "lost"])
    ).map("".join)
)
def test_any_text_gives_ordered_gaps_or_one_line(tmp_path_factory, form):
    try:
        edges = [edge for gap in gaps_of(tmp_path_factory.getbasetemp(), form) for edge in gap]
    except TransportError as error:
        assert "\n" not in str(error)
    else:
        assert edges == sorted(set(edges))
        assert all(0 <= edge <= SAMPLES for edge in edges)
