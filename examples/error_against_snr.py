"""The channel error against the SNR, for a network, ADMM and the exact SDP."""

from mfanm_torch import ADMM, ExactSDP, Geometry, UnrolledADMM, sweep

geometry = Geometry.harmonic(8, 8, 4)
methods = {
    "network": UnrolledADMM.pretrained(geometry),
    "ADMM": ADMM(geometry, tol=1e-3),
    "exact SDP": ExactSDP(geometry, tol=1e-3),
}
curves = sweep(methods, geometry, "snr_db", [0, 10, 20], batch=4)
print(curves)
curves.plot("error_against_snr.png")
