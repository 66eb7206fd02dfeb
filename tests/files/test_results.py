import json
import os
import weakref

import numpy as np
import pytest
import torch
from mfanm_torch.training.storage import SafeCheckpoints

from mfanm_torch import Estimator, Geometry, UnrolledADMM, load_channels, load_results, simulate
from mfanm_torch.atomic import atomic_write
from mfanm_torch.files.result_files import SUFFIXES, save_results
from mfanm_torch.files.results import ARRAYS, join, tabulate


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_results_round_trip(tmp_path, suffix):
    geometry = Geometry.harmonic(8, 1, 4).with_near_field(4)
    y = simulate(geometry, 2, n_paths=2, snr_db=40).y * torch.tensor([1, 0])[:, None, None, None]
    results = tabulate(Estimator(geometry)(y))
    results["rx_range_m"][0, 1] = np.inf
    results["rx_range_std_m"][0] = 0.1
    save_results(tmp_path / f"out{suffix.upper()}", results, geometry.frequencies)
    loaded = load_results(tmp_path / f"out{suffix.upper()}")
    assert loaded["count"].tolist() == [2, 0]
    for name in results.keys() - (() if suffix in (".npz", ".mat") else ARRAYS):
        np.testing.assert_array_equal(loaded[name], results[name], strict=True)
    if suffix == ".csv":
        released = "format,channel,path,doa_deg,dod_deg,delay_s,power_db,noise_std,residual_db,"
        assert (tmp_path / "out.CSV").read_text().startswith(released)


def test_joined_batches_are_padded_and_none_is_kept():
    handed = []

    def parts():
        for count in (1, 3, 0, 2):
            # The loop in `join` still holds the part before this one.
            assert all(earlier() is None for earlier in handed[:-1])
            doa = np.full((1, count), float(count))
            handed.append(weakref.ref(doa))
            yield {"count": np.array([count]), "doa_deg": doa, "gains": np.ones((1, count, 2))}

    whole = join(parts(), 4)
    used = np.arange(3) < whole["count"][:, None]
    assert whole["count"].tolist() == [1, 3, 0, 2]
    assert whole["doa_deg"][used].tolist() == [1, 3, 3, 3, 2, 2]
    assert np.isnan(whole["doa_deg"][~used]).all()
    np.testing.assert_array_equal(whole["gains"], np.stack([used, used], axis=-1))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def interrupted():
        with atomic_write(tmp_path / "out") as stream:
            stream.write(b"half")
            raise KeyboardInterrupt

    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_overwriting_keeps_the_permissions(tmp_path, mode):
    path = tmp_path / "out"
    path.write_text("old")
    path.chmod(mode)
    os.utime(path, (0, 0))
    with atomic_write(path) as stream:
        stream.write(b"new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)
    assert path.stat().st_mtime > 0


def test_a_newer_result_format_is_refused(tmp_path):
    (tmp_path / "out.json").write_text(json.dumps({"format": 2, "channels": []}))
    with pytest.raises(ValueError, match="format 2"):
        load_results(tmp_path / "out.json")


TABLE = [
    "format,channel,path,doa_deg,dod_deg,delay_s,power_db,noise_std,residual_db,bunched",
    "1,0,0,12.5,-3.25,,0.0,0.5,-20.0,0",
    "1,0,1,-40.5,7.0,,-6.0,0.5,-20.0,0",
    "1,1,,,,,,0.25,0.0,0",
    "1,2,0,1.5,2.5,,0.0,0.125,-9.0,1",
]
SAVED_AGAIN = {
    "as written": lambda lines: lines,
    "sorted otherwise": lambda lines: lines[:1] + lines[:0:-1],
    "decimal commas": lambda lines: [own.replace(",", ";").replace(".", ",") for own in lines],
    "tabs": lambda lines: [own.replace(",", "\t") for own in lines],
    "spaced capitals": lambda lines: [own.replace(",", " , ").upper() for own in lines],
    "titled, with gaps": lambda lines: ["sep=,", "Run 3", "", *lines[:2], ",,,", " ", *lines[2:]],
    "padded": lambda lines: [own + ",," for own in lines],
    "floats": lambda lines: lines[:1] + ["1.0" + own[1:] for own in lines[1:]],
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", SAVED_AGAIN)
def test_a_table_that_a_spreadsheet_saved_again_keeps_its_values(tmp_path, form, encoding):
    (tmp_path / "out.csv").write_text("\r\n".join(SAVED_AGAIN[form](TABLE)), encoding)
    loaded = load_results(tmp_path / "out.csv")
    doa = [[12.5, -40.5], [np.nan, np.nan], [1.5, np.nan]]
    np.testing.assert_array_equal(loaded["doa_deg"], doa)
    assert loaded["noise_std"].tolist() == [0.5, 0.25, 0.125]
    assert loaded["bunched"].tolist() == [False, False, True]


def test_rows_that_were_filtered_out_leave_the_others_their_numbers(tmp_path):
    (tmp_path / "out.csv").write_text("\n".join([TABLE[0], TABLE[4], TABLE[2]]))
    with pytest.warns(UserWarning, match="the table lacks") as caught:
        loaded = load_results(tmp_path / "out.csv")
    assert ["lacks channel 1:" in str(own.message) for own in caught] == [False, True]
    nan = np.nan
    np.testing.assert_array_equal(loaded["doa_deg"], [[nan, -40.5], [nan, nan], [1.5, nan]])
    np.testing.assert_array_equal(loaded["noise_std"], [0.5, nan, 0.125])
    assert loaded["bunched"].tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,0,0,12.5,-3.25,,0.0,0.5,-20.0,", "'' on line 2, which is no value of bunched"),
        ("1,0,0,#N/A,-3.25,,0.0,0.5,-20.0,0", "on line 2, which is no value of doa_deg"),
        ("1,0,0,12,5,-3.25,,0.0,0.5,-20.0,0", "11 cells on line 2"),
        ("1,0,0,12.5", "4 cells on line 2"),
        ("2,0,0,12.5,-3.25,,0.0,0.5,-20.0,0", "result format 2,"),
        ("1,-1,0,12.5,-3.25,,0.0,0.5,-20.0,0", "no value of channel"),
        ("1,1e12,0,12.5,-3.25,,0.0,0.5,-20.0,0", "but only 1 channels"),
        ("1,0,,12.5,-3.25,,0.0,0.5,-20.0,0", "without its number"),
        (f"{TABLE[1]}\n{TABLE[1]}", "repeat or contradict"),
        (f"{TABLE[1]}\n1,0,1,-40.5,7.0,,-6.0,0.25,-20.0,0", "repeat or contradict"),
    ],
)
def test_a_spoilt_row_is_named(tmp_path, row, message):
    (tmp_path / "out.csv").write_text(f"{TABLE[0]}\n{row}\n")
    with pytest.raises(ValueError, match=f"out.csv has .*{message}"):
        load_results(tmp_path / "out.csv")


@pytest.mark.parametrize("spoilt", [{"bunched": "false"}, {"bunched": None}, {"noise_std": "n/a"}])
def test_a_spoilt_json_value_is_named(tmp_path, spoilt):
    record = {"paths": [], "noise_std": 1, "residual_db": 0} | spoilt
    (tmp_path / "out.json").write_text(json.dumps({"format": 1, "channels": [record]}))
    with pytest.raises(ValueError, match=f"out.json has a value of {next(iter(spoilt))}"):
        load_results(tmp_path / "out.json")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_stored_results_of_format_1_still_open(root, suffix):
    stored = load_results(root / "tests" / "fixtures" / f"results-1{suffix}")
    truth = np.load(root / "tests" / "fixtures" / "channels-1.npz")
    np.testing.assert_allclose(stored["doa_deg"], truth["true_doa_deg"], atol=0.1)
    assert stored["count"].tolist() == [2, 2]


def test_a_stored_network_of_format_1_still_gives_its_answer(root):
    fixtures = root / "tests" / "fixtures"
    geometry, y = load_channels(fixtures / "channels-1.npz")
    network = UnrolledADMM.load(fixtures / "network-1.safetensors", geometry)
    expected = np.load(fixtures / "network-1-output.npy")
    np.testing.assert_allclose(network(y).toeplitz_rx.detach(), expected, atol=1e-6)
    resumable = SafeCheckpoints().load_checkpoint(fixtures / "training-1.ckpt")["state_dict"]
    assert all(torch.equal(resumable[f"network.{k}"], v) for k, v in network.state_dict().items())
