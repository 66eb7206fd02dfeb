"""Run an exported estimator with NumPy and ONNX Runtime alone. Write the file first:

mfanm simulate channel.npz
mfanm export channel.npz --paths 2 --out fixed.onnx
"""

import numpy as np
import onnxruntime

# Two paths between lines of 8 antennas, half a wavelength apart at the first of 4 harmonics.
doa, dod = np.radians([20.0, -35.0]), np.radians([-10.0, 45.0])
phases = -np.pi * np.arange(1, 5)[:, None, None] * np.arange(8)[:, None]
rx, tx = np.exp(1j * phases * np.sin(doa)), np.exp(1j * phases * np.sin(dod))
channel = (rx * [1.0, 0.5j]) @ tx.transpose(0, 2, 1)

y = np.stack([channel.real, channel.imag], -1)[None]  # (batch, P, n_rx, n_tx, 2)
y += 0.1 * np.random.default_rng(0).standard_normal(y.shape)

session = onnxruntime.InferenceSession("fixed.onnx")
names = ["count", "doa", "doa_std", "dod", "dod_std"]
count, *angles = session.run(names, {"y": y.astype(np.float32)})
for row in np.degrees(angles)[:, 0, : count[0]].T:
    print("DOA {:.2f} +- {:.2f}, DOD {:.2f} +- {:.2f} degrees".format(*row))
