"""Learn an array's phase errors, by training through the estimator inside a model."""

import torch
from torch import nn

from mfanm_torch import Estimator, Geometry, simulate

geometry = Geometry.ula(8, 8, torch.linspace(26e9, 30e9, 4), spacing=5e-3)


class CalibratedReceiver(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.phases = nn.Parameter(torch.zeros(geometry.n_rx, 1))
        # Otherwise it would allow for the errors itself, channel by channel.
        self.estimator = Estimator(geometry, delays=False, assume_ideal=True)

    def forward(self, y: torch.Tensor) -> torch.Tensor:
        """The energy that two paths leave unexplained, after correcting the phases."""
        corrected = y * torch.exp(-1j * self.phases)
        paths = self.estimator(corrected, n_paths=2)
        return (corrected - paths.channel).abs().square().mean()


errors = torch.tensor([0.3, -0.2, 0.1, -0.4, 0.4, 0.0, -0.3, 0.2])[:, None]
y = simulate(geometry, 16, n_paths=2, snr_db=30, dtype=torch.complex64).y * torch.exp(1j * errors)

model = CalibratedReceiver()
optimizer = torch.optim.SGD([model.phases], lr=1.5)
for step in range(11):
    optimizer.zero_grad()
    loss = model(y)
    loss.backward()
    optimizer.step()
    if step % 5 == 0:
        print(f"step {step:2}: residual {10 * loss.log10().item():.1f} dB")
