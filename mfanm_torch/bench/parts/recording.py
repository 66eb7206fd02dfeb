"""`mfanm estimate` on a long recording, window by window."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..harness import Settings, Table

_RATE, _MICROPHONES, _SPACING, _SPEED = 48_000, 8, 0.04, 343.0
_ECHOES, _NOISE = 12, 0.1
_FAILURE_DEGREES = 3


def recording(settings: Settings) -> Iterator[Table]:
    rows = [_row(seconds, settings) for seconds in settings.size((60, 600), (2,))]
    note = (
        f"`mfanm estimate --window 1s` in a fresh process, start-up included, on a 16-bit WAV file "
        f"of {_MICROPHONES} channels at {_RATE // 1000} kHz. A source of pink noise jumps every "
        f"second. Its {_ECHOES} echoes together are 6 dB weaker, and the noise 20 dB. A window "
        f"fails if its strongest cluster is over {_FAILURE_DEGREES} degrees off. Memory is "
        "measured on Linux only."
    )
    yield Table("recording", "A long recording", note, rows)


def _row(seconds: int, settings: Settings) -> dict[str, Any]:
    import soundfile

    rng = np.random.default_rng([settings.seed, seconds])
    angles = rng.uniform(-60, 60, seconds)
    with tempfile.TemporaryDirectory() as folder:
        take, out = Path(folder, "take.wav"), Path(folder, "out.json")
        with soundfile.SoundFile(take, "w", _RATE, _MICROPHONES, "PCM_16") as sound:
            for angle in angles:
                sound.write(_one_second(rng, angle))
        flags = ["--spacing", _SPACING, "--window", 1, "--device", settings.device, "--out", out]
        elapsed, megabytes = _run("estimate", take, *flags)
        windows = json.loads(out.read_bytes())["channels"]
    found = [window["paths"][0]["doa_deg"] if window["paths"] else np.inf for window in windows]
    errors = np.abs(found - angles)
    return {
        "recording (s)": seconds,
        "time / length": elapsed / seconds,
        "process peak (MB)": megabytes,
        "failures (%)": 100 * float(np.mean(errors > _FAILURE_DEGREES)),
        "median error (deg)": float(np.median(errors)),
    }


def _one_second(rng: np.random.Generator, degrees: float) -> np.ndarray:
    """Samples (rate, microphones), well below full scale."""
    hertz = np.arange(_RATE // 2 + 1)
    source = np.fft.rfft(rng.normal(size=_RATE)) / np.sqrt(np.maximum(hertz, 100))
    sines = np.append(np.sin(np.radians(degrees)), rng.uniform(-1, 1, _ECHOES))
    lags = np.append(0, rng.uniform(0.003, 0.1, _ECHOES))
    gains = np.append(1, np.full(_ECHOES, 0.5 / _ECHOES**0.5))
    waves = source * gains[:, None] * np.exp(-2j * np.pi * np.outer(lags, hertz))
    step = np.exp(-2j * np.pi * np.outer(sines * _SPACING / _SPEED, hertz))
    channels = []
    for _ in range(_MICROPHONES):
        channels.append(np.fft.irfft(waves.sum(0)))
        waves *= step
    sound = np.stack(channels, 1)
    return 0.1 * (sound / sound.std() + _NOISE * rng.normal(size=sound.shape))


def _run(*arguments: Any) -> tuple[float, float]:
    """The command's seconds, and its peak memory in MB."""
    command = [sys.executable, "-m", "mfanm_torch.cli.main", *map(str, arguments)]
    start, peak = time.perf_counter(), float("nan")
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        status = Path(f"/proc/{process.pid}/status")
        while process.poll() is None:
            # Not the rusage, which would count the parent's memory at the fork.
            lines = status.read_text().splitlines() if status.exists() else []
            peak = next((int(x.split()[1]) * 1024 / 1e6 for x in lines if "VmHWM" in x), peak)
            time.sleep(0.05)
    if process.returncode:
        raise OSError(f"mfanm estimate ended with code {process.returncode}")
    return time.perf_counter() - start, peak
