"""The fillers, which make the audio for the holes of one stream."""

from plc.playout.fill.coded import CodedFiller
from plc.playout.fill.filler import Filler
from plc.playout.fill.pcm import PcmFiller
from plc.playout.stats import ReceiverStats
from plc.stream.settings import Settings
from transports.packet import AudioFormat


def new_filler(
    form: AudioFormat, settings: Settings | None, stats: ReceiverStats, *, lazy: bool
) -> Filler:
    if form.has_state:
        return CodedFiller(form, settings, stats)
    return PcmFiller(form, settings, stats, lazy=lazy)
