"""Draws docs/images/proxy.png from a real repair of the demo's clip, sent as G.711.

python -m tests.benchmarks.proxy_picture
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Rectangle

from plc import Repairer
from plc.demo import clip
from plc.evaluate.case import resample
from tests.support import ROOT
from transports.codecs import pcm
from transports.rtp import header

SIZE, SHOWN, LOST = 160, range(60, 66), (61, 64)
INK, GREY, MADE = "#1f3b57", "#8a949e", "#d9480f"


def main():
    data = pcm.encode(resample(clip.synthesise(), clip.SAMPLE_RATE, 8000), "pcmu")
    sent = [
        header.serialise(header.RtpPacket(0, k, k * SIZE, 1, data[k * SIZE :][:SIZE]))
        for k in range(SHOWN.stop)
    ]
    came, repairer = [each for k, each in enumerate(sent) if k not in LOST], Repairer()
    out = [x for each in came for x in repairer.feed(each, header.parse(each).sequence / 50)]
    rows = {"One phone sends": sent, "plc proxy gets": came, "The other phone gets": out}
    figure, axes = plt.subplots(3, figsize=(9, 3.1), dpi=100, layout="constrained")
    peak = np.abs(pcm.decode(data[SHOWN.start * SIZE : SHOWN.stop * SIZE], "pcmu", 1)).max()
    for axis, (title, datagrams) in zip(axes, rows.items(), strict=True):
        payloads = {packet.sequence: packet.payload for packet in map(header.parse, datagrams)}
        for k in SHOWN:
            colour = MADE if k in LOST and datagrams is out else INK
            edge = {"color": colour} if k in payloads else {"color": GREY, "linestyle": "--"}
            axis.add_patch(Rectangle((k, -1.15), 0.96, 2.3, fill=False, **edge))
            if k in payloads:
                wave = pcm.decode(payloads[k], "pcmu", 1) / peak
                axis.plot(k + np.linspace(0, 0.96, SIZE), wave, color=colour, linewidth=0.8)
            else:
                axis.text(k + 0.48, 0, "lost", color=GREY, ha="center", va="center")
            if datagrams is out:
                note = "repaired" if k in LOST else "untouched"
                axis.text(k + 0.48, -1.35, note, color=colour, ha="center", va="top", size=9)
        axis.text(SHOWN.start - 0.08, 0, title, color=INK, ha="right", va="center", size=11)
        axis.set(xlim=(SHOWN.start - 0.02, SHOWN.stop), ylim=(-1.25, 1.25))
        axis.axis("off")
    figure.savefig(ROOT / "docs/images/proxy.png")


if __name__ == "__main__":
    main()
