import numpy as np
import pytest
import torch

from mfanm_torch import Estimator, load_channels
from mfanm_torch.bench.harness import Settings
from mfanm_torch.bench.links import score_link, summary


def test_ray_traced_links(real_data):
    settings = Settings(0, True, torch.device("cpu"))
    scores = [score_link(path, settings) for path in sorted(real_data.glob("raytraced/*.npz"))]
    for key, found, ghosts, channel in (("False", 60, 20, -31), ("auto", 95, 5, -37.5)):
        figures = summary([link[key] for link in scores])
        assert figures["strongest path, median (deg)"] <= 0.12
        assert figures["strong paths found (%)"] >= found
        assert figures["ghosts (%)"] <= ghosts
        assert figures["channel error, median (dB)"] <= channel


@pytest.mark.parametrize(("folder", "degrees"), [("ultrasound", 2), ("room", 3)])
def test_measured_sources(real_data, folder, degrees):
    files = sorted((real_data / folder).glob("*.npz"))
    assert files
    for path in files:
        geometry, y = load_channels(path)
        paths, truth = Estimator(geometry)(y, 1), np.load(path)
        assert paths.doa.rad2deg().item() == pytest.approx(truth["true_doa_deg"][0], abs=degrees)
        if geometry.n_tx > 1:
            assert paths.dod.rad2deg().item() == pytest.approx(
                truth["true_dod_deg"][0], abs=degrees
            )
