"""What `ChannelADMM` gains by learning a site from noisy captures, against Wiener filters."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...channel_admm.network import ChannelADMM
from ...evaluation.wiener import WienerFilter
from ...model.channel import power
from ...model.geometry import SPEED_OF_LIGHT, Geometry
from ...model.simulation.metrics import channel_errors
from ...model.simulation.simulate import simulate
from ..harness import Columns, Settings, Table, mean_db, ratio_db, with_error
from ..urban import urban_channels
from .cdl import GEOMETRY, NOISE_STD, cdl_channels

_BATCH, _EPOCHS, _MANY_EPOCHS = 16, 6, 15
_RAYS, _RAY_NOISE_STD = 24, 10 ** (-5 / 20)
_RAY_GEOMETRY = Geometry.ula(8, 2, GEOMETRY.frequencies[8:24], SPEED_OF_LIGHT / 28e9 / 2)


@dataclass(frozen=True)
class Place:
    """`draw(count, seed)` gives its clean channels. Each run is `(epochs, noise level given)`."""

    name: str
    geometry: Geometry
    noise_std: float
    draw: Callable[[int, int], Tensor]
    runs: tuple[tuple[int, bool], ...] = ((_EPOCHS, True), (_EPOCHS, False))


def fixed_rays(count: int, seed: int) -> Tensor:
    """Channels (count, 16, 8, 2) of the same 24 rays, each with a Rayleigh gain of its own."""
    rays = simulate(_RAY_GEOMETRY, _RAYS, n_paths=1, gains="delayed", seed=seed).clean
    generator = torch.Generator().manual_seed(seed)
    gains = torch.randn(count, _RAYS, dtype=rays.dtype, generator=generator) / _RAYS**0.5
    return torch.tensordot(gains, rays, 1).to(torch.complex64)


PLACES = (
    Place("24 fixed rays", _RAY_GEOMETRY, _RAY_NOISE_STD, fixed_rays),
    Place("CDL-C", GEOMETRY, NOISE_STD, lambda count, seed: cdl_channels("C", count, seed)[1]),
    Place(
        "UMi",
        GEOMETRY,
        NOISE_STD,
        lambda count, seed: urban_channels("UMi", count, seed),
        ((_MANY_EPOCHS, True),),
    ),
)


def site(settings: Settings) -> Iterator[Table]:
    n_captures, count = settings.size((600, 200), (4, 2))
    rows = [
        row
        for place in settings.size(PLACES, PLACES[:1])
        for row in rows_at(place, n_captures, count, settings)
    ]
    note = (
        f"Channel error on {count} channels, before and after `ChannelTraining` with its defaults "
        f"on {n_captures} other noisy captures, in batches of {_BATCH}. The rays are 8x2x16 at "
        "5 dB, and the others 8x8x32 at 10 dB. The noise level is given in both training and "
        "testing, or in neither. The Wiener filters always know it, and take the whole covariance "
        "from the same captures, or from their clean channels. The variance is the mean "
        "`channel_variance` over the true error, after training."
    )
    yield Table("site", "Learning a site", note, rows)


def rows_at(place: Place, n_captures: int, count: int, settings: Settings) -> Iterator[Columns]:
    clean = place.draw(n_captures + count, settings.seed)
    generator = torch.Generator().manual_seed(settings.seed + 1)
    noisy = clean + place.noise_std * torch.randn(
        clean.shape, dtype=clean.dtype, generator=generator
    )
    captures, y, truth = noisy[count:], noisy[:count], clean[:count]
    filters: Columns = {}
    for name, examples in (
        ("Wiener, captures", _less_noise(captures, place.noise_std)),
        ("Wiener, clean", clean[count:]),
    ):
        filtered = WienerFilter(place.geometry, examples)(y, place.noise_std)
        filters |= mean_db(name, channel_errors(filtered, truth))
    for epochs, is_given in settings.size(place.runs, ((1, False),)):
        network = ChannelADMM.pretrained(place.geometry)
        noise_std = place.noise_std if is_given else None
        with torch.no_grad():
            before = channel_errors(network(y, noise_std).channel, truth)
        start = time.process_time()
        _train(network, captures, noise_std, epochs, settings)
        seconds = time.process_time() - start
        with torch.no_grad():
            estimate = network(y, noise_std)
        after = channel_errors(estimate.channel, truth)
        variance = estimate.channel_variance.mean() / power(estimate.channel - truth).mean()
        yield (
            {"channels": place.name, "noise level": "given" if is_given else "estimated"}
            | {"epochs": epochs, "CPU seconds": round(seconds)}
            | mean_db("before", before)
            | mean_db("after", after)
            | with_error("gain (dB)", ratio_db, before, after)
            | filters
            | {"variance (dB)": float(10 * variance.log10())}
        )


def _train(
    network: ChannelADMM, captures: Tensor, noise_std: float | None, epochs: int, settings: Settings
) -> None:
    """As a user would. Lightning takes seconds to import, so only this part does."""
    import lightning

    from mfanm_torch.training import ChannelTraining  # type: ignore[import-not-found]

    level = {} if noise_std is None else {"noise_std": noise_std}
    items: Any = [{"y": capture} | level for capture in captures]
    lightning_log = logging.getLogger("lightning.pytorch")
    usual_level = lightning_log.level
    lightning_log.setLevel(logging.ERROR)
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), torch.enable_grad():
        warnings.filterwarnings("ignore", module="lightning")
        torch.manual_seed(settings.seed)
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator=settings.device.type, devices=1, barebones=True
        )
        try:
            loader = torch.utils.data.DataLoader(items, _BATCH, shuffle=True)
            trainer.fit(ChannelTraining(network), loader)
        finally:
            lightning_log.setLevel(usual_level)


def _less_noise(captures: Tensor, noise_std: float) -> Tensor:
    """Examples whose covariance gives the best Wiener filter along the captures' eigenvectors.

    Noise raises a sample covariance's eigenvalues and turns its eigenvectors. In the spiked model
    both are known, so each eigenvector gets the power of the channel that really lies along it.
    """
    _, values, vectors = torch.linalg.svd(captures.flatten(1) / noise_std, full_matrices=False)
    aspect = vectors.shape[1] / len(captures)
    excess = values.square() / len(captures) - 1 - aspect
    spikes = (excess + (excess.square() - 4 * aspect).clamp(min=0).sqrt()) / 2
    powers = spikes * (1 - aspect / spikes**2) / (1 + aspect / spikes)
    powers = powers.where(excess > 2 * aspect**0.5, 0)
    examples = noise_std * (len(vectors) * powers).sqrt()[:, None] * vectors
    return examples.unflatten(1, captures.shape[1:])
