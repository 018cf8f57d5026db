"""The UDP and TCP payloads of a capture, and the reasons why some could not be read."""

import struct
from collections import Counter
from collections.abc import Callable, Iterator

from transports.capture.fragments import Fragments
from transports.capture.frames import FrameReader
from transports.capture.layers import LINKS, Payload, is_plain_rtp, unwrap, unwrap_plain
from transports.errors import TransportError

_ETHERNET = 1  # its link type


class Traffic:
    """One reading of a capture.

    `skipped` counts "truncated": datagrams that are cut or lack a fragment, and a damaged file end.
    """

    def __init__(self, path: str, skipped: Counter[str]) -> None:
        self.file = FrameReader(path)
        self._skipped, self._fragments = skipped, Fragments()
        self._snapped = self._snap_bytes = 0
        self._unknown_links: Counter[int] = Counter()

    def payloads(
        self, advance: Callable[[int], None] = lambda _: None, *, wants_rtp: bool = True
    ) -> Iterator[Payload]:
        """Times count from the file's first frame. `advance` hears of the bytes that are read.

        Unless it `wants_rtp`, the caller is spared what is plainly RTP.
        """
        fragments, has_known_link = self._fragments, False
        for time_s, link_type, frame, wire_size in self.file.frames(advance):
            if (link := LINKS.get(link_type)) is None:
                self._unknown_links[link_type] += 1
                continue
            has_known_link = True
            try:
                if link_type != _ETHERNET or not is_plain_rtp(frame):
                    payload = unwrap(frame, link, time_s, fragments)
                elif wants_rtp or len(frame) < wire_size:
                    payload = unwrap_plain(frame, time_s)
                else:
                    continue
            except (IndexError, struct.error):
                if len(frame) < wire_size:
                    self._count_cut(len(frame), wire_size)
                continue
            if payload is not None:
                if payload.is_cut and payload.tcp_sequence is None:
                    self._count_cut(len(frame), wire_size)
                yield payload
        if incomplete := fragments.unfinished + self.file.damaged:
            self._skipped["truncated"] += incomplete
        if self._unknown_links and not has_known_link:
            raise TransportError(f"{self.file.path}: {self.troubles()[0]}")

    def troubles(self) -> list[str]:
        """A sentence for each reason why packets were not read whole."""
        found = [
            f"{count} frames have link type {link_type}, which cannot be read; "
            "capture on Ethernet, loopback or Linux's `any`"
            for link_type, count in self._unknown_links.most_common(3)
        ]
        if self._snapped:
            found.append(
                f"a snap length of {self._snap_bytes} bytes cut {self._snapped} packets short; "
                "capture whole packets, as with `tcpdump -s 0`"
            )
        if self._fragments.unfinished:
            found.append(
                f"{self._fragments.unfinished} datagrams lack an IP fragment; a capture filter "
                "on ports drops all but the first, so filter on hosts"
            )
        if self.file.damaged:
            found.append("the file is cut short or damaged, and was read up to there")
        return found

    def _count_cut(self, size: int, wire_size: int) -> None:
        self._skipped["truncated"] += 1
        if size < wire_size:
            self._snapped, self._snap_bytes = self._snapped + 1, max(self._snap_bytes, size)
