import pytest
import torch

from mfanm_torch.model.inputs import checked_observation, to_unit_rms
from mfanm_torch.paths.view import view
from mfanm_torch.paths.view.space import make_space


@pytest.fixture
def view_of():
    def build(geometry, y, delayed=False, noise_std=None, **measured):
        y = to_unit_rms(y, None)[0]
        seen, _ = checked_observation(geometry, y, noise_std, y.device, **measured)
        space = make_space(geometry, delayed, 0.0, torch.device("cpu"))
        return view.view_of(space, seen, y.dtype)

    return build
