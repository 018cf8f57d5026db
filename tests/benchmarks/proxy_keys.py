"""Key presses that are sent as tones in PCMU, as spandsp's detector hears them under loss.

python -m tests.benchmarks.proxy_keys [--loss 0.1]

It needs libspandsp. Each key lasts 100 ms, with 100 ms after it, and is judged by itself.
"""

import argparse
import ctypes

import numpy as np

import plc
from plc.evaluate.case import Case
from plc.evaluate.spandsp import Spandsp, load_spandsp
from transports.codecs import pcm
from transports.impair import loss_flags
from transports.rtp import header

KEYS, ROWS_HZ, COLUMNS_HZ = "123456789*0#", (697, 770, 852, 941), (1209, 1336, 1477)
RATE, SIZE, KEY_SAMPLES = 8000, 160, 800


def press(index):
    time_s = np.arange(KEY_SAMPLES) / RATE
    tones = (np.sin(2 * np.pi * hz * time_s) for hz in (ROWS_HZ[index // 3], COLUMNS_HZ[index % 3]))
    return np.pad(0.2 * sum(tones), KEY_SAMPLES // 2)


def faults(audio, keys):
    """The keys that were missed, and those that were heard twice or wrongly."""
    library = load_spandsp()
    library.dtmf_rx_init.restype = ctypes.c_void_p
    state, found = ctypes.c_void_p(library.dtmf_rx_init(None, None, None)), []
    for piece in (32767 * np.clip(audio, -1, 1)).astype(np.int16).reshape(len(keys), -1):
        text = ctypes.create_string_buffer(64)
        library.dtmf_rx(state, ctypes.c_void_p(piece.ctypes.data), len(piece))
        library.dtmf_rx_get(state, text, 63)
        found.append(text.value.decode())
    wrong = [heard for heard, key in zip(found, keys, strict=True) if heard != KEYS[key]]
    return (
        f"{wrong.count('')} of {len(keys)} missed, {len(wrong) - wrong.count('')} doubled or wrong"
    )


def played(datagrams, packets):
    """By a phone with a long buffer, which conceals with spandsp."""
    audio, lost = np.zeros((packets, SIZE, 1), np.float32), np.ones(packets, bool)
    for packet in map(header.parse, datagrams):
        audio[packet.sequence], lost[packet.sequence] = pcm.decode(packet.payload, "pcmu", 1), False
    case = Case(audio.reshape(-1, 1), RATE, SIZE, lost, speech=True)
    return Spandsp(load_spandsp(), case).run()[:, 0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--loss", type=float, default=0.1)
    loss = parser.parse_args().loss
    keys = np.random.default_rng(0).integers(len(KEYS), size=200)
    pieces = np.concatenate([press(key) for key in keys]).reshape(-1, SIZE, 1)
    sent = [
        header.serialise((0, k, SIZE * k, 1, pcm.encode(x, "pcmu"), False))
        for k, x in enumerate(pieces)
    ]
    came = np.flatnonzero(~loss_flags(len(sent), loss, seed=0)).tolist()
    repairer = plc.Repairer()
    for name, datagrams in (
        ("no loss", sent),
        ("forwarded", [sent[k] for k in came]),
        ("repaired", [data for k in came for data in repairer.feed(sent[k], k / 50)]),
    ):
        print(f"{name}: {faults(played(datagrams, len(sent)), keys)}")


if __name__ == "__main__":
    main()
