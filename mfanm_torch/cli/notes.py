"""What a command says about a fit: what was allowed for, and what to try if it is in doubt."""

import re

import numpy as np

from ..files.measured import Measured
from ..files.results import Results

_MOST_UNEXPLAINED_DB = 10 * np.log10(0.5)
# Receive beams further than this from orthogonal and equally long colour the antennas' noise.
_WHITE_ENOUGH = 0.1
_LATE = 0.95
_LEAST_MISFIT = 0.01


def allowances(results: Results, data: Measured) -> list[str]:
    """How the fit departed from an ideal array in white noise."""
    texts = {
        "unequal_antennas": "Unequal antenna gains were found and allowed for{}.",
        "unequal_noise": (
            "Unequal noise across frequency was found and allowed for{}. Paths are then ranked "
            "against the noise, not by their power."
        ),
    }
    found = [
        text.format(_where(results[name])) for name, text in texts.items() if results[name].any()
    ]
    limit = data.geometry.doppler_range / 2
    fast = np.asarray((np.abs(results.get("doppler_hz", [[0]])) > limit).any(1))
    if fast.any():
        found.append(
            f"A path is past the Doppler range of +-{limit:.5g} Hz{_where(fast)}. Its shift was "
            "told from how it changes across the band."
        )
    if data.pilots is None:
        # Zeros that were measured. NaN is not zero, and the user knows of it.
        zeros = (data.y == 0).reshape(-1, *data.geometry.shape[1:]).all(0)
        for side, dead in (("Receive", zeros.all(1)), ("Transmit", zeros.all(0))):
            if dead.any() and not dead.all():
                names = ", ".join(map(str, np.flatnonzero(dead)))
                found.append(f"{side} antennas that are all zero were left out: {names}.")
    return found


def doubts(results: Results, data: Measured, clusters: bool, recording: bool = False) -> list[str]:
    """Each reason to distrust the `results` of `data`, with what to try."""
    found = []
    if results["bunched"].any() and not clusters:
        found.append(
            f"The fit is bunched{_where(results['bunched'])}: it leans on paths that crowd or "
            "cancel each other, so trust no single one. "
            f"Try {_either(['--clusters', *_cures(data)])}."
        )
    if (off := results["misfit"] > _LEAST_MISFIT).any():
        cure = (
            "calibrate it again"
            if data.geometry.calibration
            else "calibrate it with mfanm calibrate"
        )
        near = "" if data.geometry.nearest else ", or pass --near-field if a source is close"
        turns = " If the antennas take turns on a moving scene, pass --times and --rx-times."
        turns *= data.snapshots and not (recording or data.geometry.motion)
        found.append(
            f"The array's response is off its model by {np.median(results['misfit'][off]):.0%}"
            f"{_where(off)} (misfit). The error bars allow for that. To narrow them, {cure}{near}."
            + turns
        )
    # Where the data is too little to judge, the estimator has said so, and the rest is no cause.
    poor = (results["residual_db"] > _MOST_UNEXPLAINED_DB) & ~results["undecided"]
    if poor.any() and recording:
        found.append(
            f"Most of the energy is unexplained{_where(poor)}, as with noise, echoes or moving "
            "sources. Check the microphones' order and positions, or try a --band or a --window."
        )
    elif poor.any():
        checks = ["checking --axes, the frequencies and the positions", *_cures(data)]
        found.append(
            f"Most of the energy is unexplained{_where(poor)}. If the SNR is above 0 dB, try "
            f"{_either(checks)}."
        )
    return found


def hints(results: Results, data: Measured, earliest_delay: float) -> list[str]:
    """What the file may be, though nothing said so."""
    found = []
    span = data.geometry.delay_range
    if (wrapped := results["delay_s"][:, 0] > earliest_delay + _LATE * span).any():
        start = f"{1e9 * (earliest_delay - span / 4):.3g}ns"
        found.append(
            f"The strongest path is at the end of the delay range{_where(wrapped)}. If it is early "
            f"and has wrapped around, pass --earliest-delay {start}"
        )
    if data.snapshot_axes:
        found.append(
            "Each channel was fitted alone. If they are packets or frames of one scene, fit them "
            f"together, which is more accurate: --axes {data.snapshot_axes}"
        )
    if data.pilots and data.pilots.rx is not None:
        beams = data.pilots.rx.numpy().astype(complex)
        gram = beams @ beams.conj().swapaxes(-1, -2)
        gram = gram * np.eye(gram.shape[-1]) if data.pilots.paired else gram
        level = np.abs(gram).max()
        if np.abs(gram - level * np.eye(gram.shape[-1])).max() > _WHITE_ENOUGH * level:
            found.append(
                "The noise was taken to be white after the receive beams. If it enters at the "
                "antennas, these beams colour it: pass --whiten."
            )
    return found


def for_predict(remark: str) -> str:
    """`remark` with the flags of `mfanm-train predict`."""
    remark = re.sub(r"--([\w-]+)", lambda flag: "--data." + flag[1].replace("-", "_"), remark)
    remark = re.sub(r"--data.(clusters|earliest_delay)", r"--model.\1", remark)
    return re.sub(r"(?<=earliest_delay )(\S+)ns", lambda ns: f"{float(ns[1]) * 1e-9:.3g}", remark)


def _cures(data: Measured) -> list[str]:
    geometry = data.geometry
    cures = {
        "a wider --sector, in degrees, if a source may lie outside it": any(geometry.sectors),
        "--calibration if the antennas' phases differ": not geometry.calibration,
        "--near-field if a source is close": not geometry.nearest,
        "--no-squint if a simulator made the data": geometry.n_freq > 1 and not geometry.carrier,
        "--times and --rx-times if the antennas take turns": data.snapshots and not geometry.motion,
    }
    return [cure for cure, open_to_try in cures.items() if open_to_try]


def _either(options: list[str]) -> str:
    return "; ".join(options[:-1]) + "; or " * (len(options) > 1) + options[-1]


def _where(flags: np.ndarray) -> str:
    return f" in {flags.sum()} of {len(flags)} channels" if len(flags) > 1 else ""
