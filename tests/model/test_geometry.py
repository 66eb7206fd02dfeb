import math

import numpy as np
import pytest
import torch

from mfanm_torch import Geometry
from mfanm_torch.model.antennas.lobes import ambiguity

BAND = np.linspace(26e9, 30e9, 5)


def test_harmonic_spacings_are_half_integers():
    assert Geometry.harmonic(4, 3, 3).sides[0].nu == (0.5, 1.0, 1.5)


def test_each_side_has_its_own_spacing():
    rx, tx = Geometry.ula(4, 3, torch.tensor([1000.0]), (0.1, 0.2), 400).sides
    assert (rx.nu, tx.nu) == ((0.25,), (0.5,))


@pytest.mark.parametrize(
    ("hertz", "expected"),
    [
        ([10, 12, 14], 1 / 2),
        ([16, 10, 14], 1 / 2),
        ([10, 14, 20], 1 / 2),
        ([10, 11, 10 + math.sqrt(5)], 1),
    ],
)
def test_delay_range(hertz, expected):
    assert Geometry.ula(2, 2, hertz, 0.02, 1).delay_range == pytest.approx(expected)


def test_a_comb_stored_in_single_precision_is_still_a_comb():
    hertz = np.linspace(25.9e9, 30.1e9, 16, dtype=np.float32)
    assert Geometry.ula(2, 2, hertz, 5e-3).delay_step == pytest.approx(280e6, rel=1e-5)


def test_only_a_geometry_that_aliases_at_every_frequency_is_ambiguous():
    assert ambiguity(Geometry.ula(8, 1, [1000], 0.34, 340).arrays[0]) == pytest.approx(1, abs=0.01)
    assert ambiguity(Geometry.harmonic(8, 8, 4).arrays[0]) is None
    assert ambiguity(Geometry.ula(8, 8, np.linspace(2.5e6, 4.5e6, 9), 1e-3, 1480).arrays[0]) is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0, 4, BAND, 5e-3), "n_rx"),
        ((4.0, 4, BAND, 5e-3), "n_rx"),
        ((4, 1025, BAND, 5e-3), "n_tx"),
        ((1, 1, BAND, 5e-3), "2 antennas"),
        ((4, 4, [], 5e-3), "frequencies"),
        ((4, 4, np.ones((2, 2)), 5e-3), "vector"),
        ((4, 4, [28e9, math.nan], 5e-3), "finite"),
        ((4, 4, BAND * 1j, 5e-3), "real"),
        ((4, 4, BAND - 28e9, 5e-3), "baseband"),
        ((4, 4, BAND / 1e9, 5e-3), "GHz"),
        ((4, 4, BAND, 5.0), "mm"),
        ((4, 4, BAND, -5e-3), "spacing"),
        ((4, 4, BAND, [1e-3] * 3), "spacing"),
        ((4, 4, BAND, 5e-3, 0), "speed"),
        ((256, 256, np.linspace(26e9, 30e9, 512), 5e-3), "limit"),
    ],
)
def test_bad_geometry_names_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Geometry.ula(*arguments)


@pytest.mark.parametrize(
    ("starts", "slack"), [([0, 0.01], 0), ([0, 0.1, 0.2], 0), ([0, 0.01003], 50)]
)
def test_bursts_have_the_doppler_range_of_their_own_step(starts, slack):
    times = np.add.outer(starts, 1e-4 * np.arange(16)).ravel()
    geometry = Geometry.ula(4, 1, [28e9], 5e-3).with_motion(times)
    assert geometry.doppler_range == pytest.approx(1e4, abs=slack + 1e-3)
