"""The engine in ten lines: stream a chord in 20 ms packets, lose every tenth, and conceal."""

import numpy as np

import plc

time_s = np.arange(32_000) / 16_000
clean = sum(0.2 * np.sin(2 * np.pi * hertz * time_s) for hertz in (220, 277, 330))
packets, lost = clean.reshape(100, 320), np.arange(100) % 10 == 7

concealer = plc.Concealer(16_000)  # it never reads the samples of a lost packet
heard = np.array([concealer.process(packets[i], lost=lost[i]) for i in range(100)])

error = heard[lost] - packets[lost]
snr_db = 10 * np.log10(np.sum(packets[lost] ** 2) / np.sum(error**2))
print(f"{concealer.stats.concealment_events} gaps concealed, gap SNR {snr_db:.1f} dB")
