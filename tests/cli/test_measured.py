"""The commands on snapshots, masks, other arrays, calibrations and beams."""

import json

import numpy as np
import pytest
from matplotlib.image import imread
from mfanm_torch.training.cli import main as train

from mfanm_torch import Geometry, load_results

HERTZ = np.linspace(5.7e9, 5.74e9, 24)
WIFI = Geometry.ula(4, 1, HERTZ, 0.026)


def noise(shape, std, seed=0):
    return np.random.default_rng(seed).normal(scale=std / 2**0.5, size=(*shape, 2)) @ [1, 1j]


@pytest.fixture
def wifi(channel_of):
    """A channel of paths (degrees, seconds, gain), without noise."""

    def build(*paths):
        sines = [(np.sin(np.radians(angle)), 0) for angle, _, _ in paths]
        gains = [gain * np.exp(-2j * np.pi * HERTZ * delay) for _, delay, gain in paths]
        return channel_of(WIFI, sines, gains).numpy()

    return build


@pytest.fixture
def saved(tmp_path):
    def save(name="in.npz", **arrays):
        np.savez(tmp_path / name, **({"frequencies": HERTZ, "spacing": 0.026} | arrays))
        return tmp_path / name

    return save


@pytest.fixture
def channels(mfanm):
    def run(*arguments):
        code, out, error = mfanm("estimate", *arguments, "--json")
        assert code == 0, error
        return json.loads(out)["channels"]

    return run


def values(channel, name="doa_deg"):
    return [path[name] for path in channel["paths"]]


def test_packets_as_snapshots_with_a_lost_one(mfanm, channels, saved, wifi, tmp_path):
    y = wifi((30, 50e-9, 1)) * np.exp(1j * np.arange(6))[:, None, None, None]
    y += noise(y.shape, 0.1)
    y[2] = np.nan
    path = saved(y=y)
    assert "--axes snapshot,freq,rx,tx" in mfanm("estimate", path)[1]
    alone = channels(path)
    assert [len(channel["paths"]) for channel in alone] == [1, 1, 0, 1, 1, 1]
    flags = ("--axes", "snapshot,freq,rx,tx", "--out", tmp_path / "r.mat")
    ((together,),) = (channel["paths"] for channel in channels(path, *flags))
    assert together["doa_deg"] == pytest.approx(30, abs=4 * together["doa_std_deg"])
    assert together["doa_std_deg"] == pytest.approx(
        values(alone[0], "doa_std_deg")[0] / 5**0.5, rel=0.3
    )
    assert load_results(tmp_path / "r.mat")["gains"].shape == (1, 6, 1, 24)


def test_a_negative_delay(mfanm, channels, saved, wifi):
    path = saved(y=wifi((30, -15e-9, 1)) + noise(WIFI.shape, 0.02))
    assert "pass --earliest-delay -144ns" in mfanm("estimate", path)[1]
    (channel,) = channels(path, "--earliest-delay", "-100ns")
    assert values(channel, "delay_s") == pytest.approx([-15e-9], abs=0.2e-9)


def test_unequal_antennas_are_reported_unless_ruled_out(mfanm, saved, wifi):
    path = saved(y=wifi((-26, 50e-9, 1)) * [[1], [0.2], [0.15], [1]] + noise(WIFI.shape, 0.01))
    assert "Unequal antenna gains were found" in mfanm("estimate", path)[1]
    assert "Unequal" not in mfanm("estimate", path, "--assume-ideal")[1]


def test_noise_is_called_unexplained_and_false_alarms_follow_the_flag(mfanm, channels, saved):
    path = saved(y=noise((30, *WIFI.shape), 1))
    assert "unexplained in 30 of 30 channels" in mfanm("estimate", path)[1]
    counts = [
        sum(bool(c["paths"]) for c in channels(path, "--false-alarm", p)) for p in (1e-4, 0.4)
    ]
    assert counts[0] == 0 < counts[1]


def test_a_near_source_is_bunched_until_the_near_field_is_on(mfanm, channels, saved):
    hertz, places = np.linspace(1000, 4000, 8), np.outer(0.04 * (np.arange(16) - 7.5), [0, -1])
    metres = np.linalg.norm(places - 1.5 * np.array([np.cos(0.3), np.sin(0.3)]), axis=1)
    y = (np.exp(-2j * np.pi * np.outer(hertz, metres) / 343) / metres)[..., None]
    path = saved(y=y + noise(y.shape, 0.003), frequencies=hertz, spacing=0.04, speed=343)
    assert "The fit is bunched" in (out := mfanm("estimate", path)[1])
    assert "--near-field" in out
    assert values(channels(path, "--clusters")[0])[0] == pytest.approx(np.degrees(0.3), abs=3)
    (near,) = channels(path, "--near-field", "50cm")
    assert values(near) == pytest.approx([np.degrees(0.3)], abs=0.05)
    assert values(near, "rx_range_m") == pytest.approx([1.5], abs=0.02)


@pytest.mark.parametrize("signs", [(), ("--conjugate", "--reverse", "rx")])
def test_a_capture_calibrates_the_chains(mfanm, channels, saved, wifi, tmp_path, signs):
    chains = np.array([[1], [-1], [0.5j], [2]])
    arrays = {"y": wifi((30, 20e-9, 1), (-20, 170e-9, 0.5)), "capture": wifi((10, 333e-9, 3j))}
    arrays = {name: y * chains + noise(y.shape, 0.02) for name, y in arrays.items()}
    path = saved(**{name: y.conj()[:, ::-1] if signs else y for name, y in arrays.items()})
    flags = ("--key", "capture", "--doa", 10, "--out", tmp_path / "c.npz")
    assert mfanm("calibrate", path, *flags, *signs)[::2] == (0, "")
    (channel,) = channels(path, "--calibration", tmp_path / "c.npz", *signs)
    assert values(channel) == pytest.approx([30, -20], abs=0.3)
    assert values(channel, "delay_s") == pytest.approx([20e-9, 170e-9], abs=0.5e-9)


def test_the_rebuilt_channel_matches_the_file_where_nothing_was_measured(
    mfanm, saved, wifi, tmp_path
):
    clean = wifi((30, 50e-9, 1))[:, ::-1].conj()
    path = saved(y=clean + noise(clean.shape, 0.02), mask=np.arange(24) % 3 > 0)
    flags = ("--conjugate", "--reverse", "rx", "--with-channel", "--out", tmp_path / "r.npz")
    assert "66.7% measured" in mfanm("estimate", path, *flags)[1]
    np.testing.assert_allclose(load_results(tmp_path / "r.npz")["channel"][0], clean, atol=0.02)


@pytest.mark.parametrize(
    "flags",
    [
        ("--scenario", "ring"),
        ("--scenario", "panels"),
        ("--scenario", "near", "--paths", 1),
        (
            "--scenario",
            "squint",
            "--no-squint",
            "--carrier",
            "28GHz",
            "--tx-positions",
            "0,4mm,13mm",
        ),
        ("--scenario", "squint", "--rx-beams", 6, "--tx-beams", 6, "--paths", 2),
        ("--scenario", "squint", "--rx-beams", 30, "--tx-beams", 30, "--paired", "--paths", 1),
    ],
    ids=["ring", "panels", "near", "uneven", "beams", "paired"],
)
def test_what_simulate_writes_is_estimated_and_drawn(mfanm, tmp_path, flags):
    path = tmp_path / "s.npz"
    assert mfanm("simulate", path, *flags, "--snr", 40)[0] == 0
    outputs = ("--out", tmp_path / "r.csv", "--plot", tmp_path / "p.png")
    code, out, error = mfanm("estimate", path, "--truth", *outputs)
    assert code == 0, error
    assert "missed" not in out
    results, truth = load_results(tmp_path / "r.csv"), np.load(path)
    for name in (name for name in truth if name.endswith(("_deg", "_m"))):
        np.testing.assert_allclose(np.sort(results[name[5:]][0]), np.sort(truth[name]), atol=0.5)
    assert imread(tmp_path / "p.png").std() > 0.05


def test_coloured_noise_is_pointed_out_and_whitened(mfanm, channels, saved, wifi):
    beams = np.tril(np.ones((3, 4))) * [[1], [3], [10]]
    path = saved(y=beams @ (wifi((30, 50e-9, 1)) + noise(WIFI.shape, 0.05)), rx_beams=beams)
    assert "pass --whiten" in mfanm("estimate", path)[1]
    assert "--whiten" not in mfanm("estimate", path, "--whiten")[1]
    (channel,) = channels(path, "--whiten")
    assert channel["noise_std"] == pytest.approx(0.05, rel=0.2)
    assert values(channel) == pytest.approx([30], abs=0.5)


@pytest.mark.parametrize("command", ["certify", "compare"])
def test_commands_for_whole_channels_say_what_they_cannot_take(refusal, saved, wifi, command):
    y = wifi((30, 50e-9, 1))
    assert "snapshots" in refusal(command, saved(y=y[None]), "--axes", "sfrt")
    assert "beams" in refusal(command, saved(y=y, rx_beams=np.eye(4)))
    assert "not measured" in refusal(command, saved(y=y, mask=[1, 1, 0, 1]))
    assert "near field" in refusal(command, saved(y=y), "--near-field", "1m")


def test_certify_leaves_out_unused_carriers(mfanm, saved, wifi):
    path = saved(y=wifi((30, 50e-9, 1)) + noise(WIFI.shape, 0.01), mask=np.arange(24) < 5)
    out = mfanm("certify", path)[1]
    assert "5 frequencies" in out
    assert "These paths are certified" in out


def test_predict_takes_what_estimate_takes(mfanm, saved, wifi, tmp_path):
    y = wifi((30, -15e-9, 1)) + noise((3, 2, *WIFI.shape), 0.05)
    path = saved(y=y, used=np.arange(24) > 2)
    mfanm(
        *("estimate", path, "--axes", "bsfrt", "--mask", "used", "--earliest-delay", "-50ns"),
        *("--false-alarm", 0.01, "--clusters", "--with-channel", "--out", tmp_path / "a.npz"),
    )
    data = {"file": path, "axes": "bsfrt", "mask": "used", "batch_size": 2}
    model = {"earliest_delay": -5e-8, "false_alarm": 0.01, "clusters": True, "with_channel": True}
    flags = [f"--data.{name}={value}" for name, value in data.items()]
    flags += [f"--model.{name}={value}" for name, value in model.items()]
    assert train(["predict", *flags, f"--model.out={tmp_path / 'b.npz'}"]) == 0
    direct, sharded = (load_results(tmp_path / name) for name in ("a.npz", "b.npz"))
    assert direct.keys() == sharded.keys()
    for name, expected in direct.items():
        np.testing.assert_allclose(sharded[name], expected, rtol=1e-5, atol=1e-12)


def test_measured_files_get_the_right_answer(channels, real_data):
    cable = channels(real_data / "measured" / "wifi_cable.npz")
    assert sum(abs(values(packet)[0]) < 1 for packet in cable) >= 18
    (talk,) = channels(real_data / "measured" / "two_talkers.npz", "--axes", "sfrt", "--clusters")
    assert sorted(values(talk)[:2]) == pytest.approx([-26.2, 15.4], abs=3)
