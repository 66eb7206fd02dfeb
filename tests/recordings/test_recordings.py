"""Recordings, on rooms that pyroomacoustics simulates and on plane waves written out by hand."""

import json
import tracemalloc

import numpy as np
import pytest
import soundfile
from matplotlib.figure import Figure
from matplotlib.image import imread

from mfanm_torch import load_results
from mfanm_torch.files.arrays import Arrays
from mfanm_torch.recordings.analysis import Analysis
from mfanm_torch.recordings.audio import Audio
from mfanm_torch.recordings.estimate import estimate_recording

RATE = 16_000
LINE = np.outer(0.04 * np.arange(4), [0, -1])
RING = 0.045 * np.stack([np.cos(np.arange(6) * np.pi / 3), np.sin(np.arange(6) * np.pi / 3)], 1)


def plane_wave(degrees, seconds=0.5, band=(0, RATE), noise=0.03, seed=0):
    """Noise from a direction, on LINE."""
    rng, count = np.random.default_rng(seed), int(seconds * RATE)
    hertz = np.fft.rfftfreq(count, 1 / RATE)
    source = np.fft.rfft(rng.normal(size=count)) * ((band[0] <= hertz) & (hertz <= band[1]))
    lags = 0.04 * np.arange(4) * np.sin(np.radians(degrees)) / 343
    sound = np.fft.irfft(source[:, None] * np.exp(-2j * np.pi * np.outer(hertz, lags)), axis=0)
    return 0.1 * (sound / sound.std() + noise * rng.normal(size=sound.shape))


def room_sound(points, azimuths):
    """Sources that come and go, 1.5 m away in a room with a reverberation time of 0.3 s."""
    acoustics = pytest.importorskip("pyroomacoustics")
    rng, size, centre = np.random.default_rng(1), [6.3, 5.2, 2.9], np.array([2.9, 2.4, 1.3])
    walls = acoustics.Material(acoustics.inverse_sabine(0.3, size)[0])
    room = acoustics.ShoeBox(size, RATE, materials=walls, max_order=8)
    room.add_microphone_array((centre + np.pad(points - points.mean(0), ((0, 0), (0, 1)))).T)
    for angle in np.radians(azimuths):
        bursts = np.repeat(rng.uniform(size=20) > 0.4, RATE // 10) * rng.normal(size=2 * RATE)
        room.add_source(centre + 1.5 * np.array([np.cos(angle), np.sin(angle), 0]), signal=bursts)
    room.simulate()
    sound = room.mic_array.signals.T[: 2 * RATE]
    return 0.1 * (sound / sound.std() + 0.03 * rng.normal(size=sound.shape))


@pytest.fixture
def take(tmp_path):
    def write(sound, name="take.wav", **options):
        soundfile.write(tmp_path / name, sound, RATE, **options)
        return tmp_path / name

    return write


def strongest(out):
    return [window["paths"][0]["doa_deg"] for window in json.loads(out)["channels"]]


def test_a_line_in_a_room_needs_only_its_spacing(mfanm, take):
    path = take(room_sound(LINE, [25]))
    code, out, error = mfanm("estimate", path, "--spacing", "4cm", "--out", path.parent / "r.csv")
    assert (code, error) == (0, "")
    assert "frequencies from" in out
    assert "cluster" in out
    assert load_results(path.parent / "r.csv")["doa_deg"][0, 0] == pytest.approx(25, abs=3)


def test_a_ring_hears_two_sources_in_a_room():
    found = estimate_recording(room_sound(RING, [-140, 60]).T, RATE, positions=RING)
    np.testing.assert_allclose(np.sort(found.doa[:2].rad2deg()), [-140, 60], atol=4)


@pytest.mark.parametrize(
    ("kind", "subtype"),
    [
        ("WAV", "PCM_24"),
        ("WAV", "PCM_32"),
        ("WAV", "FLOAT"),
        ("WAVEX", "PCM_16"),
        ("FLAC", "PCM_24"),
    ],
)
def test_formats_under_any_name(mfanm, take, kind, subtype):
    path = take(plane_wave(-40, 0.2), "prise n\u00b0 1.raw", format=kind, subtype=subtype)
    out = mfanm("estimate", path, "--spacing", "4cm", "--json", "--band", "1kHz:1.3kHz")[1]
    assert strongest(out) == pytest.approx([-40], abs=0.5)


def test_flags_choose_the_microphones_and_the_stretch(mfanm, take, tmp_path):
    sound = np.vstack([plane_wave(-40), plane_wave(10)])
    path = take(np.hstack([0 * sound[:, :1], sound, sound[:, :1]]))
    (tmp_path / "mics.csv").write_text("x (mm);y (mm)\n0;0\n0;-40\n0;-80\n0;-120\n")
    flags = ("--positions", tmp_path / "mics.csv", "--microphones", "1-4", "--frame", "16ms")
    assert strongest(mfanm("estimate", path, *flags, "--start", "0.5s", "--json")[1]) == (
        pytest.approx([10], abs=0.2)
    )
    assert (
        "0.25 s from 4 microphones, 30 frames of 16 ms"
        in mfanm("estimate", path, *flags, "--stop", "250ms")[1]
    )


def test_windows_follow_a_source(mfanm, take, tmp_path, monkeypatch):
    figures, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda own, *to, **how: (figures.append(own), save(own, *to, **how))
    )
    path = take(np.vstack([plane_wave(-40), np.zeros((RATE // 2, 4)), plane_wave(10, 0.6)]))
    outputs = ("--out", tmp_path / "r.npz", "--plot", tmp_path / "p.png")
    out = mfanm("estimate", path, "--spacing", "4cm", "--window", "0.5s", *outputs)[1]
    results = load_results(tmp_path / "r.npz")
    np.testing.assert_allclose(results["doa_deg"][:, 0], [-40, np.nan, 10], atol=0.2)
    assert results["stop_s"].tolist() == [0.5, 1.0, 1.6]
    assert "1.00 to 1.60" in out
    assert imread(tmp_path / "p.png").std() > 0.05
    dots = sorted(figures[0].axes[0].collections[-1].get_offsets().tolist())
    np.testing.assert_allclose(dots, [[0.25, -40], [1.3, 10]], atol=0.2)


def test_the_band_follows_the_signal():
    found = estimate_recording(plane_wave(30, 1, (1000, 2000)), RATE, spacing=0.04)
    assert (
        900 < min(found.geometry.frequencies) < 1100 < 1900 < max(found.geometry.frequencies) < 2100
    )
    assert found.doa[: found.count].rad2deg().tolist() == pytest.approx([30], abs=0.2)


@pytest.mark.parametrize("hertz", [140, 1010])
def test_a_tone_between_bins_is_one_unbiased_source(hertz):
    sound = plane_wave(60, 1, (hertz, hertz), noise=1e-3)
    found = estimate_recording(sound, RATE, spacing=0.04)
    assert found.doa[: found.count].rad2deg().tolist() == pytest.approx([60], abs=0.2)


def test_unequal_microphones_and_a_loud_hum_do_not_matter():
    hum = 3 * plane_wave(-50, band=(900, 960), noise=0, seed=1)
    found = estimate_recording((plane_wave(30) + hum) * [1, 0.1, 3, 1], RATE, spacing=0.04)
    assert float(found.doa[0].rad2deg()) == pytest.approx(30, abs=0.3)


def test_independent_noise_has_no_source():
    noise = np.random.default_rng(0).integers(-3000, 3000, (RATE, 4), dtype=np.int16)
    assert estimate_recording(noise, RATE, spacing=0.04).count == 0


def test_a_recording_calibrates_an_inverted_microphone(mfanm, take, tmp_path):
    known, unknown = (plane_wave(angle, seed=angle) * [1, -1, 0.5, 1] for angle in (0, 35))
    flags = ("--spacing", "4cm")
    mfanm("calibrate", take(known), *flags, "--doa", 0, "--out", tmp_path / "c.npz")
    out = mfanm("estimate", take(unknown), *flags, "--calibration", tmp_path / "c.npz", "--json")[1]
    assert strongest(out) == pytest.approx([35], abs=0.2)


def test_memory_does_not_grow_with_the_length():
    second = plane_wave(0, 1)

    def peak(seconds):
        def fetch(first, last):
            return second[np.arange(first, last) % RATE]

        audio = Audio(fetch, RATE, (0, 1, 2, 3), 0, seconds * RATE)
        tracemalloc.start()
        Analysis.of(audio, Arrays(0.04)).measured([audio])
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(120) < 1.1 * peak(20)


SOUND = plane_wave(20)


@pytest.mark.parametrize(
    ("sound", "flags", "cause"),
    [
        (SOUND[:, 0], (), "mono"),
        (SOUND, ("--positions", "0,4cm,9cm"), "3 positions, but 4 channels"),
        (0 * SOUND, (), "silent"),
        (SOUND[:, [0, 1, 0, 2]], (), "channels 0, 2 are identical"),
        (SOUND[:100], (), "less than one frame"),
        (SOUND, ("--spacing", "40"), "cm or mm"),
        (SOUND, ("--microphones", "1-4"), "from 0 to 3"),
        (SOUND, ("--start", "2"), "0.5 s long"),
        (SOUND, ("--band", "9kHz:12kHz"), "holds no bin"),
        (SOUND, ("--window", "5ms"), "shorter than a frame"),
        (SOUND, ("--axes", "rx,freq"), "not for recordings"),
    ],
)
def test_bad_recordings_name_the_cause(refusal, take, sound, flags, cause):
    assert cause in refusal("estimate", take(sound), "--spacing", "4cm", *flags)


@pytest.mark.parametrize(("spacing", "size"), [("1.575", "1.57 m apart"), ("0.4mm", "0.0012 m")])
def test_a_size_that_does_not_suit_sound_gets_a_warning(mfanm, take, spacing, size):
    error = mfanm("estimate", take(SOUND[:2000]), "--spacing", spacing, "--paths", 1)[2]
    assert size in error
    assert "check the unit" in error


def test_other_refusals(refusal, take):
    path = take(SOUND)
    assert "--spacing" in refusal("estimate", path)
    assert "is a recording" in refusal("certify", path)
    path.write_bytes(path.read_bytes()[:30])
    assert "damaged" in refusal("estimate", path, "--spacing", "4cm")


@pytest.mark.parametrize(
    ("sound", "cause"),
    [((20 * SOUND).clip(-1, 1), "heavily clipped"), (SOUND * [1, 1, 1, 0], "channel 3 is silent")],
)
def test_flaws_get_a_warning_and_an_answer(mfanm, take, sound, cause):
    code, out, error = mfanm("estimate", take(sound), "--spacing", "4cm", "--json")
    assert code == 0
    assert cause in error
    assert strongest(out) == pytest.approx([20], abs=1)
