"""Learn analogue beams of constant modulus, by training through a fixed-work estimator."""

import torch

from mfanm_torch import FixedEstimator, Geometry, Pilots, simulate

geometry = Geometry.ula(16, 1, torch.linspace(27e9, 29e9, 4), spacing=5e-3)
fixed = FixedEstimator(geometry, n_paths=1)


def error_db(phases: torch.Tensor, batch: int, seed: int) -> torch.Tensor:
    """The mean error of the rebuilt channel, for users within 30 degrees of broadside."""
    clean = simulate(geometry, batch, n_paths=1, max_sine=0.5, seed=seed, dtype=torch.cfloat).clean
    beams = torch.polar(torch.full_like(phases, 16**-0.5), phases)
    # The noise stays the same, so beams gain by pointing where the users are.
    noise = torch.randn(batch, 4, 6, 1, dtype=torch.cfloat, generator=torch.manual_seed(seed))
    found = fixed(beams @ clean + 0.3 * noise, pilots=Pilots(rx=beams)).channel
    error, size = (own.abs().square().sum((1, 2, 3)) for own in (found - clean, clean))
    return 10 * (error / size).log10().mean()


draws = 2 * torch.pi * torch.rand(8, 6, 16, generator=torch.manual_seed(0))
with torch.no_grad():
    best = min(draws, key=lambda phases: error_db(phases, 64, seed=1))
phases = best.clone().requires_grad_()
optimizer = torch.optim.Adam([phases], lr=0.15)
for step in range(30):
    optimizer.zero_grad()
    error_db(phases, 32, seed=2 + step).backward()
    optimizer.step()

with torch.no_grad():
    random, learned = (error_db(own, 256, seed=1000).item() for own in (best, phases))
print(
    f"channel error: {random:.1f} dB with the best of 8 random beam sets, {learned:.1f} dB learned"
)
