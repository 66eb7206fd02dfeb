"""`ChannelADMM` on Sionna's channels: what learning buys, and its lead over the search."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...batching import per_channel
from ...channel_admm.network import ChannelADMM
from ...estimator import Estimator
from ...evaluation.report import Score
from ...evaluation.wiener import WienerFilter
from ...model.channel import energy, power
from ...model.geometry import Geometry
from ...model.simulation.metrics import relative_error_db
from ...model.simulation.simulate import simulate
from ..harness import Columns, Settings, Table, mean_db, ratio_db, with_error
from ..urban import urban_channels, urban_geometry
from . import cdl

# A false path costs the channel no more than a missed one, so this is the search's best setting.
FALSE_ALARM = 0.1
_SETS = ("UMi", "UMa", "CDL-C", "CDL-D", "specular")
# After so many steps, twice as many change no error by 0.05 dB.
_CONVERGED_STEPS = 96
_TUNING_ROUNDS = 240


@dataclass(frozen=True)
class ChannelSet:
    """`clean` channels to score on, and `examples` for the peers that learn from them."""

    geometry: Geometry
    clean: Tensor
    examples: Tensor

    @classmethod
    def drawn(cls, name: str, count: int, n_examples: int, seed: int) -> "ChannelSet":
        geometry, total = cdl.GEOMETRY, count + n_examples
        if name == "specular":
            options: dict[str, Any] = {"n_paths": 4, "gains": "delayed", "dtype": torch.complex64}
            clean = simulate(geometry, total, seed=seed, **options).clean
        elif name.startswith("CDL"):
            clean = cdl.cdl_channels(name[-1], total, seed)[1]
        else:
            geometry, clean = urban_geometry(name), urban_channels(name, total, seed)
        clean = clean * per_channel(power(clean).mean((1, 2, 3)).rsqrt(), clean)
        return cls(geometry, clean[:count], clean[count:])

    def at(self, snr_db: float, seed: int) -> dict[str, Any]:
        """The channels in noise, as `evaluate` takes them."""
        return _in_noise(self.clean, snr_db, seed)


def _in_noise(clean: Tensor, snr_db: float, seed: int) -> dict[str, Any]:
    noise_std, seeded = 10 ** (-snr_db / 20), torch.Generator().manual_seed(seed)
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=seeded)
    return {"y": clean + noise_std * noise, "clean": clean, "noise_std": noise_std}


def rich_channels(settings: Settings) -> Iterator[Table]:
    count, n_examples = settings.size((200, 600), (1, 2))
    names = settings.size(_SETS, _SETS[-2:])
    sets = {name: ChannelSet.drawn(name, count, n_examples, settings.seed) for name in names}
    rows, searched = [], {}
    for name, channels in sets.items():
        for snr_db in settings.size((0, 10, 20), (10,)):
            record = channels.at(snr_db, settings.seed)
            search, network = _search(channels.geometry), ChannelADMM.pretrained(channels.geometry)
            scores = _both(search, network, channels.geometry, record, settings)
            rows.append({"channels": name, "SNR (dB)": snr_db} | _lead(*scores, record["clean"]))
            searched[name, snr_db] = scores[0]
    rows += _incomplete(names[0], sets[names[0]], settings)
    note = (
        f"Channel error on {count} channels of 8x8 antennas and 32 subcarriers. Neither method is "
        f"given the noise level, and `Estimator` has `false_alarm={FALSE_ALARM}`. Stated over true "
        "is the mean `channel_variance` over the mean squared error."
    )
    yield Table("channel-lead", "ChannelADMM against the search", note, rows)
    yield _what_learning_buys(sets, {name: searched[name, 10] for name in names}, settings)


def _search(geometry: Geometry, **options: Any) -> Estimator:
    return Estimator(geometry, false_alarm=FALSE_ALARM, **options)


def _both(
    search: Any, network: Any, geometry: Geometry, record: dict[str, Any], settings: Settings
) -> tuple[Score, Score]:
    report = settings.evaluate({"search": search, "network": network}, geometry, record)
    return report["search"], report["network"]


def _lead(search: Score, network: Score, clean: Tensor) -> Columns:
    (estimate,) = network.results
    row = (
        mean_db("Estimator", search.channel_errors)
        | mean_db("ChannelADMM", network.channel_errors)
        | with_error("lead (dB)", ratio_db, search.channel_errors, network.channel_errors)
    )
    if isinstance(estimate, Tensor):
        return row
    stated = estimate.channel_variance.flatten(1).sum(1).cpu()
    true = network.channel_errors * energy(clean)
    return row | with_error("stated over true (dB)", ratio_db, stated, true)


def _incomplete(name: str, channels: ChannelSet, settings: Settings) -> list[Columns]:
    """The rows with half of the entries: at random, and on every second subcarrier."""
    geometry, record = channels.geometry, channels.at(10, settings.seed)
    seeded = torch.Generator().manual_seed(settings.seed + 1)
    masked = record | {"mask": torch.rand(channels.clean.shape, generator=seeded) < 0.5}
    at_random = _both(
        _search(geometry), ChannelADMM.pretrained(geometry), geometry, masked, settings
    )

    comb = geometry.at(np.array(geometry.frequencies)[::2])
    # The first path is at a delay of 0, and the search must be free to put it just before that.
    search = _search(comb, delays=True, earliest_delay=-0.05 * comb.delay_range)

    def rebuilt(method: Any, y: Tensor) -> Tensor:
        return method(y[:, ::2]).channel_at(geometry.frequencies)

    methods = partial(rebuilt, search), partial(rebuilt, ChannelADMM.pretrained(comb))
    cases = {
        "half masked": at_random,
        "every second subcarrier": _both(*methods, geometry, record, settings),
    }
    return [
        {"channels": f"{name}, {case}", "SNR (dB)": 10} | _lead(*scores, channels.clean)
        for case, scores in cases.items()
    ]


def _what_learning_buys(
    sets: dict[str, ChannelSet], searched: dict[str, Score], settings: Settings
) -> Table:
    tuning = [channels.examples[:8] for name, channels in sets.items() if name != "specular"]
    y, clean, _ = _in_noise(settings.place(torch.cat(tuning)), 10, settings.seed + 2).values()
    tune = partial(_tuned, y, clean, settings)
    fixed = tune(_equal_steps(8, settings), ("log_rho", "log_threshold", "alpha"), shared=True)
    steps = settings.size(_CONVERGED_STEPS, 2)
    networks = {
        "8 fixed steps": fixed,
        "penalties alone": tune(_equal_steps(8, settings, like=fixed), ("log_rho",), shared=False),
        "equal weights": ChannelADMM.pretrained(cdl.GEOMETRY, "channel-equal"),
        "learned weights": ChannelADMM.pretrained(cdl.GEOMETRY),
        f"converged, {steps} steps": _converged(y, clean, _equal_steps(steps, settings)),
    }
    rows: dict[str, Columns] = {}
    for name, channels in sets.items():
        geometry = channels.geometry
        methods: dict[str, Any] = {
            label: network.on(geometry) for label, network in networks.items()
        }
        methods["separable Wiener"] = WienerFilter(geometry, channels.examples, separable=True)
        methods["joint Wiener"] = WienerFilter(geometry, channels.examples)
        report = settings.evaluate(methods, geometry, channels.at(10, settings.seed))
        for label, score in {**report, "Estimator": searched[name]}.items():
            row = rows.setdefault(label, {"method": label, f"ms on {name}": score.ms})
            row |= mean_db(name, score.channel_errors)
    note = (
        "Channel error at 10 dB on the same channels. The fixed steps, the penalties alone and the "
        "converged solver have equal weights, and are tuned on other channels of the four rich "
        "kinds. The shipped networks have seen none. The Wiener filters alone know the noise "
        "level, and have clean channels of each kind to learn from."
    )
    return Table(
        "channel-learning", "What learning buys on rich channels", note, list(rows.values())
    )


def _equal_steps(steps: int, settings: Settings, like: ChannelADMM | None = None) -> ChannelADMM:
    """Plain ADMM, with the settings of the first layer of `like` in every step."""
    network = ChannelADMM(cdl.GEOMETRY, steps, weights="equal")
    for layer in network.layers if like else ():
        assert like is not None
        layer.load_state_dict(like.layers[0].state_dict())
    return network.to(settings.device)


def _converged(y: Tensor, clean: Tensor, network: ChannelADMM) -> ChannelADMM:
    """The network with its best threshold, which is all that the optimum depends on."""

    def error_with(log_threshold: Tensor) -> float:
        for layer in network.layers:
            layer.get_parameter("log_threshold").data.fill_(log_threshold)
        return float(relative_error_db(network(y).channel, clean).mean())

    error_with(min(torch.linspace(0, 1.6, 9), key=error_with))
    return network


@torch.enable_grad()
def _tuned(
    y: Tensor,
    clean: Tensor,
    settings: Settings,
    network: ChannelADMM,
    names: tuple[str, ...],
    shared: bool,
) -> ChannelADMM:
    """The network, after Adam has tuned its layers' parameters of these `names`."""
    network.requires_grad_(False)
    for name in names:
        for layer in network.layers:
            parameter = (network.layers[0] if shared else layer).get_parameter(name)
            setattr(layer, name, parameter.requires_grad_())
    optimizer = torch.optim.Adam([p for p in network.parameters() if p.requires_grad], 0.1)
    rounds = settings.size(_TUNING_ROUNDS, 1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, rounds)
    parts = max(1, len(y) // 4)
    for index in range(rounds):
        rows = slice(index % parts, None, parts)
        optimizer.zero_grad()
        relative_error_db(network(y[rows]).channel, clean[rows]).mean().backward()
        optimizer.step()
        schedule.step()
    return network.requires_grad_(False)
