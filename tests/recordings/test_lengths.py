"""Sound files whose headers give a wrong length, or none."""

import io
import warnings

import numpy as np
import pytest
import soundfile

from mfanm_torch.recordings.faults import check_faults
from mfanm_torch.recordings.opening import open_recording

# Exact in every sample format.
SAMPLES = np.random.default_rng(0).integers(-100, 100, (12_000, 3)) / 128
PLAIN = [
    ("WAV", "PCM_16", "FILE"),
    ("WAV", "PCM_24", "BIG"),
    ("WAV", "PCM_U8", "FILE"),
    ("WAVEX", "FLOAT", "FILE"),
    ("RF64", "PCM_16", "FILE"),
    ("W64", "PCM_32", "FILE"),
    ("AIFF", "PCM_16", "FILE"),
    ("AIFF", "PCM_16", "LITTLE"),
]
FLAC = ("FLAC", "PCM_16", "FILE")


def encoded(samples, kind, subtype, endian):
    stream = io.BytesIO()
    soundfile.write(stream, samples, 16_000, subtype, endian, kind)
    return stream.getvalue()


def flac_stating(count):
    raw = encoded(SAMPLES, *FLAC)
    return raw[:22] + count.to_bytes(4, "big") + raw[26:]


@pytest.fixture
def read(tmp_path):
    """The samples of a file's bytes, and its warnings."""

    def run(raw):
        (tmp_path / "take").write_bytes(raw)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with open_recording(tmp_path / "take") as audio:
                late, early = audio.read(1000, len(audio)), audio.read(0, 1000)
        return np.hstack([early, late]).T, " ".join(str(own.message) for own in caught)

    return run


@pytest.mark.parametrize("form", PLAIN)
@pytest.mark.parametrize("stated", [0, 4000])
def test_a_stale_header_does_not_end_the_recording(read, form, stated):
    start = encoded(SAMPLES[:stated], *form)
    samples, said = read(start + encoded(SAMPLES, *form)[len(start) :])
    np.testing.assert_array_equal(samples, SAMPLES)
    assert f"more than the {stated / 16_000:g} s that its header gives" in said


@pytest.mark.parametrize("form", [*PLAIN, FLAC])
def test_a_truncated_file_is_read_as_far_as_it_goes(read, form):
    raw = encoded(SAMPLES, *form)
    assert read(raw)[1] == ""
    samples, said = read(raw[: 3 * len(raw) // 4])
    assert 7500 < len(samples) < 9000
    np.testing.assert_array_equal(samples, SAMPLES[: len(samples)])
    assert "cut short" in said


def test_a_truncated_ogg_file_gets_a_warning(read):
    raw = encoded(np.tile(SAMPLES, (3, 1)), "OGG", "VORBIS", "FILE")
    assert read(raw)[1] == ""
    assert "cut short" in read(raw[: 3 * len(raw) // 4])[1]


@pytest.mark.parametrize(
    "tag", [b"LIST\x04\0\0\0INFO", b"iXML\x08\0\0\0<a></a> ", b"ID3\3" + bytes(40), b"TAG" * 43]
)
def test_tags_after_the_samples_are_not_sound(read, tag):
    samples, said = read(encoded(SAMPLES, *PLAIN[0]) + tag)
    np.testing.assert_array_equal(samples, SAMPLES)
    assert not said


@pytest.mark.parametrize("name", [b"junk", bytes.fromhex("5662f7ab")])
def test_chunks_after_the_samples_of_wave64_are_not_sound(read, name):
    raw = encoded(SAMPLES[:-1], "W64", "PCM_16", "FILE")
    chunk = name + bytes(range(12)) + (24 + 400).to_bytes(8, "little") + b"\x55" * 400
    raw += bytes(-len(raw) % 8) + 2 * chunk
    samples, said = read(raw[:16] + len(raw).to_bytes(8, "little") + raw[24:])
    np.testing.assert_array_equal(samples, SAMPLES[:-1])
    assert not said


@pytest.mark.parametrize("kind", ["RF64", "WAV"])
def test_bw64_is_read_with_either_kind_of_length(read, kind):
    raw = encoded(SAMPLES, kind, "PCM_24", "FILE")
    if kind == "WAV":
        raw = raw[:4] + b"\xff" * 4 + b"WAVEds64\x1c\0\0\0" + bytes(28) + raw[12:]
    samples, said = read(b"BW64" + raw[4:] + b"axml\x08\0\0\0<a></a> ")
    np.testing.assert_array_equal(samples, SAMPLES)
    assert not said


@pytest.mark.parametrize(("bits", "subtype"), [(24, "PCM_32"), (16, "FLOAT"), (12, "PCM_16")])
def test_a_dead_channel_is_silent_in_a_file_with_spare_bits(tmp_path, bits, subtype):
    rng = np.random.default_rng(1)
    steps = np.round(rng.normal(size=(4000, 3)) * 2.0 ** (bits - 5))
    steps[:, 1] = rng.integers(-1, 2, 4000)
    samples = steps / 2 ** (bits - 1) if subtype == "FLOAT" else steps.astype("i4") << 32 - bits
    soundfile.write(tmp_path / "take.wav", samples, 16_000, subtype)
    expected = pytest.warns(UserWarning, match="channel 1 is silent")
    with open_recording(tmp_path / "take.wav") as audio, expected as caught:
        check_faults(audio)
    assert len(caught) == 1


def test_lengths_that_a_pipe_left_unknown(read):
    wav = encoded(SAMPLES, *PLAIN[0])
    for raw in (wav[:40] + b"\xff" * 4 + wav[44:], flac_stating(0)):
        samples, said = read(raw)
        np.testing.assert_array_equal(samples, SAMPLES)
        assert not said


@pytest.mark.parametrize("stated", [4096, 5000, 20_000])
def test_a_flac_header_with_a_wrong_count(read, stated):
    samples, said = read(flac_stating(stated))
    np.testing.assert_array_equal(samples, SAMPLES)
    assert "that its header gives" in said


def test_a_header_alone_is_refused(read):
    with pytest.raises(ValueError, match=r"cut short.*no samples"):
        read(encoded(SAMPLES, *PLAIN[0])[:44])
