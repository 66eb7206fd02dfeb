"""Learn a faulty array from captures whose angles are unknown, and use it on fresh channels."""

import numpy as np
import torch

from mfanm_torch import Estimator, Geometry, learn_array, simulate

geometry = Geometry.ula(16, 1, np.linspace(26e9, 30e9, 8), spacing=5e-3)

# One array, whose phases are random and whose elements couple, in 120 scenes of 1 to 3 paths.
scenes = [simulate(geometry, 40, n_paths=n, snr_db=10, seed=n, faults=7) for n in (1, 2, 3)]
array = learn_array(geometry, torch.cat([own.y for own in scenes]))
print(f"Learned {', '.join(array.learn)}; anchored: {array.anchored}")
array.save("array.npz")  # for --calibration

fresh = simulate(geometry, 40, n_paths=2, snr_db=10, seed=0, faults=7)
true, errors = geometry.with_faults(7), {}
for name, known in (("nominal", geometry), ("learned", array.geometry), ("true", true)):
    paths = Estimator(known, assume_ideal=True)(fresh.y, n_paths=2)
    errors[name] = 20 * ((paths.channel - fresh.clean).norm() / fresh.clean.norm()).log10().item()
    print(f"Channel error on the {name} array: {errors[name]:.1f} dB")
