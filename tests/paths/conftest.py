import numpy as np
import pytest

from mfanm_torch.model.factors.atom import atom_of
from mfanm_torch.model.measurement.inputs import checked_observation, to_unit_rms
from mfanm_torch.paths.objective.view import View


@pytest.fixture
def view_of():
    def build(geometry, y, delayed=False, noise_std=None, **measured):
        y = to_unit_rms(y, None)[0]
        seen, _ = checked_observation(geometry, y, noise_std, y.device, **measured)
        return View.of(atom_of(geometry, y.device, 0.0 if delayed else None), seen, y.dtype)

    return build


@pytest.fixture
def received():
    """The whole signal model (S, P, n_rx, n_tx), written out with no help from the library.

    A path is a dictionary of `rx` and `tx` (azimuth, elevation), `delay`, `doppler` and `gain`.
    `patterns` are each side's function from the two angles to (P or 1, n or 1).
    """

    def build(geometry, paths, times=(0,), rx_times=0, tx_times=0, patterns=(None, None)):
        hertz = np.array(geometry.frequencies)[:, None]
        phase_hertz = hertz * 0 + geometry.carrier if geometry.carrier else hertz
        seconds = np.add.outer(
            np.add.outer(times, np.atleast_1d(rx_times)), np.atleast_1d(tx_times)
        )
        y = np.zeros((len(times), *geometry.shape), complex)
        for path in paths:
            sides = []
            for side, (name, pattern) in enumerate(zip(("rx", "tx"), patterns, strict=True)):
                az, el = path.get(name, (0, 0))
                pointing = [np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)]
                ahead = (geometry.points(side) - geometry.points(side)[0]) @ pointing
                wave = np.exp(2j * np.pi * phase_hertz * ahead / geometry.speed)
                sides.append(wave * pattern(az, el) if pattern else wave)
            gain = path.get("gain", 1) * np.exp(-2j * np.pi * hertz[:, 0] * path.get("delay", 0))
            shift = path.get("doppler", 0) * phase_hertz / phase_hertz.mean()
            turns = np.exp(2j * np.pi * shift[..., None] * seconds[:, None])
            y += gain[:, None, None] * sides[0][:, :, None] * sides[1][:, None] * turns
        return y

    return build


@pytest.fixture
def noisy():
    rng = np.random.default_rng(0)
    return lambda y, std: y + rng.normal(0, std / 2**0.5, (*y.shape, 2)) @ [1, 1j]


@pytest.fixture
def numeric_bound():
    """The Cramer-Rao bound (n,) on the unknowns (n,) of any `signal`, for unit noise."""

    def bound(signal, unknowns, steps):
        columns = [
            (signal(unknowns + step) - signal(unknowns - step)).ravel() / 2
            for step in np.diag(steps)
        ]
        jacobian = np.stack(columns, 1)
        return np.sqrt(np.linalg.inv(2 * (jacobian.conj().T @ jacobian).real).diagonal()) * steps

    return bound
