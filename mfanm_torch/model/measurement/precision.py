"""The precision that a device offers."""

import torch

# Apple's GPUs have no float64.
SINGLE_ONLY = ("mps",)


def widest_complex(device: torch.device) -> torch.dtype:
    """complex128, or complex64 on a device that has no double precision."""
    return torch.complex64 if device.type in SINGLE_ONLY else torch.complex128
