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
