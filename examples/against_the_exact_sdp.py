"""Hold the iterative solvers against the exact SDP, then certify the estimated paths."""

import torch

from mfanm_torch import ADMM, Estimator, ExactSDP, Geometry, UnrolledADMM, certify, simulate

geometry = Geometry.harmonic(8, 8, 4)
y = simulate(geometry, n_paths=2, gap=0.3, seed=1).y[0]

exact = ExactSDP(geometry)(y)
solvers = {"ADMM": ADMM(geometry), "network": UnrolledADMM.pretrained(geometry, "optimum")}
with torch.no_grad():
    for name, solver in solvers.items():
        distance = (solver(y).channel - exact.channel).norm() / exact.channel.norm()
        print(f"{name}: {distance:.1e} from the exact optimum")

paths = Estimator(geometry, delays=False)(y)
certificate = certify(geometry, paths.doa, paths.dod, paths.gains, y=y)
print(certificate.reason)
print(f"duality gap of these angles: {certificate.angle_gap:.1%}")
