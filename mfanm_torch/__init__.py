"""Gridless paths of wideband MIMO channels, by multi-frequency atomic norm minimisation.

The names in `__all__` are the public interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .arrays.learn import learn_array
    from .arrays.one_source import calibration_from
    from .arrays.response import ArrayResponse
    from .certificates.certify import Certificate, certify
    from .channel_admm.layer import ChannelLayer
    from .channel_admm.network import ChannelADMM
    from .estimator import Estimator
    from .evaluation.moments import solved_moments, true_moments
    from .evaluation.music import MUSIC
    from .evaluation.nomp import NOMP
    from .evaluation.scoring import evaluate
    from .evaluation.sweeps import sweep
    from .evaluation.wiener import WienerFilter
    from .files.channels import load_channels, load_measurement
    from .files.result_files import load_results
    from .fixed.estimator import FixedEstimator
    from .model.antennas.pattern import Pattern
    from .model.geometry import Geometry
    from .model.measurement.covariance import snapshots_from
    from .model.measurement.pilots import Pilots
    from .model.simulation.bounds import cramer_rao_bound
    from .model.simulation.scenarios import SCENARIOS
    from .model.simulation.simulate import Channels, simulate
    from .paths.report.result import Paths
    from .recordings.estimate import estimate_recording
    from .solvers.admm import ADMM
    from .solvers.base import Solution
    from .solvers.dual_sdp import DualSDP
    from .solvers.exact import ExactSDP
    from .solvers.extraction.extractor import VandermondeExtractor
    from .solvers.unrolled import ADMMLayer, UnrolledADMM

__all__ = [
    "ADMM",
    "MUSIC",
    "NOMP",
    "SCENARIOS",
    "ADMMLayer",
    "ArrayResponse",
    "Certificate",
    "ChannelADMM",
    "ChannelLayer",
    "Channels",
    "DualSDP",
    "Estimator",
    "ExactSDP",
    "FixedEstimator",
    "Geometry",
    "Paths",
    "Pattern",
    "Pilots",
    "Solution",
    "UnrolledADMM",
    "VandermondeExtractor",
    "WienerFilter",
    "calibration_from",
    "certify",
    "cramer_rao_bound",
    "estimate_recording",
    "evaluate",
    "learn_array",
    "load_channels",
    "load_measurement",
    "load_results",
    "simulate",
    "snapshots_from",
    "solved_moments",
    "sweep",
    "true_moments",
]

# Loaded on first use, so that `mfanm --help` does not wait for torch.
_HOMES = {
    "ADMM": "solvers.admm",
    "MUSIC": "evaluation.music",
    "NOMP": "evaluation.nomp",
    "SCENARIOS": "model.simulation.scenarios",
    "ADMMLayer": "solvers.unrolled",
    "ArrayResponse": "arrays.response",
    "Certificate": "certificates.certify",
    "ChannelADMM": "channel_admm.network",
    "ChannelLayer": "channel_admm.layer",
    "Channels": "model.simulation.simulate",
    "DualSDP": "solvers.dual_sdp",
    "Estimator": "estimator",
    "ExactSDP": "solvers.exact",
    "FixedEstimator": "fixed.estimator",
    "Geometry": "model.geometry",
    "Paths": "paths.report.result",
    "Pattern": "model.antennas.pattern",
    "Pilots": "model.measurement.pilots",
    "Solution": "solvers.base",
    "UnrolledADMM": "solvers.unrolled",
    "VandermondeExtractor": "solvers.extraction.extractor",
    "WienerFilter": "evaluation.wiener",
    "calibration_from": "arrays.one_source",
    "certify": "certificates.certify",
    "cramer_rao_bound": "model.simulation.bounds",
    "estimate_recording": "recordings.estimate",
    "evaluate": "evaluation.scoring",
    "learn_array": "arrays.learn",
    "load_channels": "files.channels",
    "load_measurement": "files.channels",
    "load_results": "files.result_files",
    "simulate": "model.simulation.simulate",
    "snapshots_from": "model.measurement.covariance",
    "solved_moments": "evaluation.moments",
    "sweep": "evaluation.sweeps",
    "true_moments": "evaluation.moments",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
