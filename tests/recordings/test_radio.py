"""A software radio's complex samples, in SigMF files that are written out by hand."""

import hashlib
import json
import tarfile
import tracemalloc

import numpy as np
import pytest

from mfanm_torch import estimate_recording
from mfanm_torch.files.arrays import Arrays
from mfanm_torch.recordings.analysis import Analysis
from mfanm_torch.recordings.opening import open_recording

RATE, CARRIER, SPACING = 2e6, 915e6, 0.15
FLAGS = ("--spacing", SPACING)


def wave(degrees, count=4096, band=(-1e5, 3e5), noise=0.1, rate=RATE, seed=0):
    """Baseband noise from a direction, on a line of four. Each antenna hears it later."""
    rng, offsets = np.random.default_rng(seed), np.fft.fftfreq(count, 1 / rate)
    source = rng.normal(size=(count, 2)) @ [1, 1j] * ((band[0] <= offsets) & (offsets <= band[1]))
    lags = SPACING * np.arange(4) * np.sin(np.radians(degrees)) / 299_792_458
    x = np.fft.ifft(source * np.exp(-2j * np.pi * np.outer(lags, CARRIER + offsets))).T
    return 0.1 * (x / x.std() + noise * rng.normal(size=(count, 4, 2)) @ [1, 1j] / 2**0.5)


@pytest.fixture
def take(tmp_path):
    def write(x, name="take", datatype="cf32_le", captures=None, **fields):
        parts = np.stack([x.real, x.imag], -1)
        data = {
            "cf32_le": parts.astype("<f4"),
            "ci16_be": (parts * 2**15).astype(">i2"),
            "cu8": (parts * 128 + 128).astype("u1"),
        }[datatype].tobytes()
        own = {"datatype": datatype, "sample_rate": RATE, "num_channels": x.shape[1]}
        own |= {"version": "1.0.0", "sha512": hashlib.sha512(data).hexdigest(), **fields}
        captures = captures or [{"sample_start": 0, "frequency": CARRIER}]
        first, *rest = (
            {
                key if ":" in key else f"core:{key}": value
                for key, value in part.items()
                if value is not None
            }
            for part in (own, *captures)
        )
        path = tmp_path / f"{name}.sigmf-meta"
        path.write_text(json.dumps({"global": first, "captures": rest, "annotations": []}))
        path.with_suffix(".sigmf-data").write_bytes(data)
        return path

    return write


@pytest.fixture
def directions(mfanm):
    def run(*arguments):
        code, out, error = mfanm("estimate", *arguments, *FLAGS, "--json")
        assert (code, error) == (0, "")
        return sorted(path["doa_deg"] for path in json.loads(out)["channels"][0]["paths"])

    return run


@pytest.mark.parametrize(("datatype", "suffix"), [("ci16_be", "meta"), ("cu8", "data")])
def test_a_recording_needs_only_its_spacing(directions, take, datatype, suffix):
    path = take(wave(25) + 0.03, datatype=datatype).with_suffix(f".sigmf-{suffix}")
    assert directions(path) == pytest.approx([25], abs=0.1)


def test_archives_and_collections_hold_the_same_samples(take, tmp_path):
    x = wave(25)
    with tarfile.open(tmp_path / "all.sigmf", "w") as archive:
        for path in (take(x), tmp_path / "take.sigmf-data"):
            archive.add(path, f"take/{path.name}")
    streams = [{"name": take(x[:, [i]], f"rx{i}").stem, "hash": ""} for i in range(4)]
    collection = {"collection": {"core:version": "1.0.0", "core:streams": streams}}
    (tmp_path / "four.sigmf-collection").write_text(json.dumps(collection))
    for name in ("take.sigmf-meta", "all.sigmf", "four.sigmf-collection"):
        with open_recording(tmp_path / name) as audio:
            assert (audio.rate, audio.medium.carrier, len(audio)) == (RATE, CARRIER, len(x))
            np.testing.assert_allclose(audio.read(100, 500).T, x[100:600], atol=1e-7)


def test_a_band_picks_one_of_two_signals(directions, take):
    path = take(wave(25, noise=0.01) + 0.05 * wave(-40, band=(-8e5, -6e5), seed=1))
    assert directions(path) == pytest.approx([-40, 25], abs=0.2)
    for band in ("-900kHz:-500kHz", "914.1MHz:914.5MHz"):
        assert directions(path, "--band", band) == pytest.approx([-40], abs=0.2)


def test_a_retuned_recording_is_read_one_frequency_at_a_time(directions, refusal, take):
    captures = [{"sample_start": 0, "frequency": 433e6}, {"sample_start": 4096, "frequency": 915e6}]
    path = take(np.vstack([wave(-10), wave(25)]), captures=captures)
    assert "retuned to 9.15e+08 Hz at 0.002048 s" in refusal("estimate", path, *FLAGS)
    assert directions(path, "--start", "0.002048") == pytest.approx([25], abs=0.1)


def test_samples_in_python_with_a_band_wide_enough_to_squint():
    x = wave(50, band=(1e8, 1.8e8), rate=4e8)
    found = estimate_recording(x, 4e8, spacing=SPACING, carrier=CARRIER)
    assert found.doa[: found.count].rad2deg().tolist() == pytest.approx([50], abs=0.1)


@pytest.mark.parametrize("count", [200, 20_000])
def test_a_tone_on_an_imperfect_array_is_one_source(count):
    tone = wave(25, count, (1.2e5, 1.2e5)) * np.exp(1j * np.radians([0, 8, -9, 5]))
    found = estimate_recording(tone, RATE, spacing=SPACING, carrier=CARRIER)
    assert found.doa[: found.count].rad2deg().tolist() == pytest.approx([25], abs=1.5)


def test_leakage_is_no_source():
    x = wave(0, noise=1e3) / 1e3 + 0.3 * np.exp(1j * np.arange(4))
    with pytest.warns(UserWarning, match="leakage"):
        assert estimate_recording(x, RATE, spacing=SPACING, carrier=CARRIER).count == 0


def test_memory_does_not_grow_with_the_length(take):
    def peak(repeats):
        path = take(np.tile(wave(25).astype(np.complex64), (repeats, 1)), datatype="cu8")
        tracemalloc.start()
        with open_recording(path) as audio:
            Analysis.of(audio, Arrays(SPACING)).measured([audio])
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(400) < 1.1 * peak(100)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"captures": [{"sample_start": 0}]}, "--carrier"),
        ({"captures": [{"sample_start": 0, "frequency": 915}]}, "in Hz"),
        ({"captures": [{"sample_start": 0, "header_bytes": -32}]}, "header_bytes"),
        ({"sample_rate": None}, "core:sample_rate"),
        ({"num_channels": None}, "one channel"),
        ({"num_channels": 3}, "cut short, or core:num_channels"),
        ({"sha512": "0" * 128}, "hash does not match"),
    ],
)
def test_bad_metadata_is_named(mfanm, take, fields, cause):
    code, _, error = mfanm("estimate", take(wave(25), **fields), *FLAGS)
    assert code == 2
    assert cause in error


def test_what_is_missing_is_named(refusal, take):
    path = take(wave(25))
    path.with_suffix(".sigmf-data").unlink()
    assert ".sigmf-data file is missing" in refusal("estimate", path, *FLAGS)


def packed(folder, *paths, inside="take"):
    """An archive of recordings, each in a folder, and of a collection at its top."""
    with tarfile.open(folder / "all.sigmf", "w") as archive:
        for path in paths:
            if path.suffix == ".sigmf-collection":
                archive.add(path, path.name)
                continue
            for part in (path, path.with_suffix(".sigmf-data")):
                archive.add(part, f"./{inside}/{part.name}")
    return folder / "all.sigmf"


def collected(paths, pairs=False, **fields):
    streams = [[path.stem, ""] if pairs else {"name": path.stem, "hash": ""} for path in paths]
    path = paths[0].with_name("array.sigmf-collection")
    path.write_text(json.dumps({"collection": {"core:streams": streams, **fields}}))
    return path


def test_an_archive_of_unrelated_recordings_keeps_them_apart(mfanm, directions, refusal, take):
    first, second = take(wave(25), "first"), take(wave(-40), "second")
    archive = packed(first.parent, first, second)
    _, out, error = mfanm("estimate", archive, *FLAGS, "--json")
    assert json.loads(out)["channels"][0]["paths"][0]["doa_deg"] == pytest.approx(25, abs=0.1)
    assert "2 recordings" in error
    assert directions(archive, "--key", "second") == pytest.approx([-40], abs=0.1)
    assert "'take/first', 'take/second'" in refusal("estimate", archive, *FLAGS, "--key", "third")


@pytest.mark.parametrize("form", ["collection", "pairs", "archive", "archive without collection"])
def test_channels_come_in_the_order_of_their_index(take, tmp_path, form):
    x = wave(25)
    paths = [take(x[:, [i]], f"rx{i}", **{"spatial:channel_index": i}) for i in (3, 1, 2, 0)]
    path = collected(paths, pairs=form == "pairs")
    if form.startswith("archive"):
        path = packed(tmp_path, *paths, *[path] * (form == "archive"))
    with open_recording(path) as audio:
        np.testing.assert_allclose(audio.read(0, len(x)).T, x, atol=1e-7)


@pytest.mark.parametrize("place", ["collection", "each capture", "each capture, whole"])
def test_positions_and_phase_offsets_come_from_the_metadata(mfanm, take, place):
    # Element 2 was not recorded, and the line runs along +y, which mirrors the angle.
    geometry = [{"point": [0, SPACING * i, 0]} for i in range(4)]
    x, paths = wave(25), []
    for i, degrees in ((0, 0), (1, 70), (3, -130)):
        capture = {"sample_start": 0, "frequency": CARRIER, "spatial:phase_offset": degrees}
        if place != "collection":
            capture["spatial:element_geometry"] = geometry if "whole" in place else [geometry[i]]
        turned = x[:, [i]] * np.exp(1j * np.radians(degrees))
        paths.append(take(turned, f"rx{i}", captures=[capture], **{"spatial:channel_index": i}))
    nominal = geometry if place == "collection" else geometry[::-1]
    path = collected(paths, **{"spatial:element_geometry": nominal})
    code, out, error = mfanm("estimate", path, "--json")
    assert (code, error) == (0, "")
    assert json.loads(out)["channels"][0]["paths"][0]["doa_deg"] == pytest.approx(-25, abs=0.1)


def test_a_calibration_segment_is_no_source(mfanm, take):
    marked = {"frequency": CARRIER, "spatial:calibration": {"caltype": "xcorr"}}
    captures = [
        {"sample_start": 4096 * i, **(marked if i % 2 == 0 else {"frequency": CARRIER})}
        for i in range(4)
    ]
    path = take(np.vstack([wave(0), wave(25), wave(0), wave(25, seed=1)]), captures=captures)

    def windows(*flags):
        _, out, error = mfanm("estimate", path, *FLAGS, "--json", *flags)
        assert "spatial:calibration" in error
        return [
            [1e3 * found["start_s"], 1e3 * found["stop_s"], *(p["doa_deg"] for p in found["paths"])]
            for found in json.loads(out)["channels"]
        ]

    expected = [[2.048, 4.096, 25], [6.144, 8.192, 25]]
    np.testing.assert_allclose(windows("--window", "2.048ms"), expected, atol=0.1)
    np.testing.assert_allclose(windows("--start", "5ms"), expected[1:], atol=0.1)
    np.testing.assert_allclose(windows("--stop", "2.048ms"), [[0, 2.048, 0]], atol=0.1)


def test_headers_between_the_samples_are_skipped(take):
    x = wave(25)
    captures = [{"sample_start": n, "frequency": CARRIER, "header_bytes": 12} for n in (0, 1000)]
    path = take(x, captures=captures, dataset="take.raw", trailing_bytes=5, sha512=None)
    data, cut = path.with_suffix(".sigmf-data").read_bytes(), 1000 * 4 * 8
    path.with_suffix(".raw").write_bytes(b"h" * 12 + data[:cut] + b"h" * 12 + data[cut:] + b"trail")
    with open_recording(path) as audio:
        np.testing.assert_allclose(audio.read(0, 10**6).T, x, atol=1e-7)
