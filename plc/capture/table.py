"""The calls' records as words, for the terminal and the page alike."""

from collections.abc import Iterator

from plc.capture.survey import Record
from plc.service.ledger import stream_name

COLUMNS = ("From", "To", "SSRC", "Codec", "Packets", "Lost", "Bursts", "Jitter ms", "Worst", "Keys")
NUMERIC = range(4, 9)


def clock(seconds: float) -> str:
    minutes, tenths = divmod(round(10 * seconds), 600)
    hours, minutes = divmod(minutes, 60)
    return (f"{hours}:{minutes:02d}" if hours else f"{minutes}") + f":{tenths / 10:04.1f}"


def lost_share(*streams: Record) -> float:
    lost = sum(each["packets_lost"] for each in streams)
    came = sum(each["packets_received"] - each["packets_duplicated"] for each in streams)
    return lost / (lost + came)


def start(call: Record) -> str:
    if call["start"] is None:
        return f"{call['start_s']:.1f} s"
    return f"{call['start'][:19].replace('T', ' ')} UTC"


def parties(call: Record) -> str:
    return f"{call['from']} to {call['to']}" if call["from"] or call["to"] else ""


def cells(stream: Record) -> list[str]:
    """One for each of `COLUMNS`."""
    lost, copies = stream["packets_lost"], stream["packets_duplicated"]
    jitters = (stream["mean_jitter_ms"], stream["max_jitter_ms"])
    return [
        stream["address"],
        stream["destination"],
        stream_name(stream["stream_id"]),
        stream["codec"] + " (SRTP)" * stream["encrypted"],
        f"{stream['packets_received']}" + f" ({copies} twice)" * bool(copies),
        f"{lost} ({lost_share(stream):.1%})" if lost else "0",
        str(stream["loss_bursts"]),
        *("-" if jitter is None else f"{jitter:.1f}" for jitter in jitters),
        stream["dtmf"],
    ]


def lines(calls: list[Record]) -> Iterator[str]:
    """The table. Its text is the capture's, and must be made printable."""
    rows = [[cells(stream) for stream in call["streams"]] for call in calls]
    columns = zip(COLUMNS, *(row for each in rows for row in each), strict=True)
    widths = [max(map(len, column)) for column in columns]

    def line(row: list[str]) -> str:
        padded = (
            cell.rjust(width) if at in NUMERIC else cell.ljust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        return f"  {'  '.join(padded)}".rstrip()

    yield line(list(COLUMNS))
    for number, (call, streams) in enumerate(zip(calls, rows, strict=True), 1):
        facts = (start(call), clock(call["duration_s"]), call["call_id"], parties(call))
        yield "  ".join([f"Call {number}", *filter(None, facts)])
        yield from map(line, streams)
