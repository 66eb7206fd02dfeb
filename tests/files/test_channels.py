import io
import pickle
import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.lib import format as npy

from mfanm_torch import Geometry, load_channels
from mfanm_torch.files.channels import save_channels

HERTZ = np.linspace(26e9, 30e9, 5)
GEOMETRY = Geometry.ula(4, 3, HERTZ, 5e-3)
PARTS = np.random.default_rng(0).integers(-99, 99, (5, 4, 3, 2))
Y = PARTS @ np.array([1, 1j])
SETTINGS = {"frequencies": HERTZ, "spacing": 5e-3}


def compound(y, dtype="<f8"):
    return np.rec.fromarrays([y.real, y.imag], [("real", dtype), ("imag", dtype)])


def write_npz(path, arrays):
    with path.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


def write_mat(path, arrays):
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True)


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as archive:
        for name, values in arrays.items():
            archive[f"run 1/{name}"] = values


def write_mat73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as archive:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T
            archive[name] = compound(values) if values.dtype.kind == "c" else values
            archive[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = [write_npz, write_mat, write_hdf5, write_mat73]


@pytest.fixture
def load(tmp_path):
    def run(arrays, write=write_npz, **options):
        path = tmp_path / "mesure d'été 1.MAT"
        write(path, arrays)
        return load_channels(path, **options)

    return run


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    "arrays",
    [
        {"y": Y, **SETTINGS, "other": np.ones(3)},
        {"H": Y.transpose(1, 2, 0), "Freq": HERTZ[:, None], "D": [[5e-3]]},
        {"Y": PARTS.astype(np.float32), "f": HERTZ[None], "d": 5e-3},
        {"h": PARTS.transpose(1, 2, 0, 3).astype(np.int16), **SETTINGS},
    ],
)
def test_every_container_and_spelling(load, write, arrays):
    geometry, y = load(arrays, write)
    assert geometry == GEOMETRY
    np.testing.assert_array_equal(y, Y)


@pytest.mark.parametrize("write", [write_npz, write_hdf5])
@pytest.mark.parametrize(
    "stored",
    [Y.astype(">c8"), Y.astype(np.clongdouble), compound(Y, ">f4"), PARTS.astype(">f2")],
    ids=["big-endian", "long", "compound", "half"],
)
def test_byte_orders_and_widths(load, write, stored):
    y = load({"y": stored, **SETTINGS}, write)[1]
    assert y.dtype in (np.complex64, np.complex128)
    np.testing.assert_array_equal(y, Y)


def test_npy_takes_its_geometry_from_arguments(tmp_path):
    np.save(tmp_path / "y.npy", np.asfortranarray(Y.conj()))
    options = {"frequencies": HERTZ - 28e9, "carrier": 28e9, "spacing": 5e-3, "conjugate": True}
    geometry, y = load_channels(tmp_path / "y.npy", **options)
    assert geometry == GEOMETRY
    np.testing.assert_array_equal(y, Y)
    with pytest.raises(ValueError, match="pass --frequencies"):
        load_channels(tmp_path / "y.npy")


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    ("stored", "hertz", "expected"),
    [
        (Y[..., 0], HERTZ, Y[..., :1]),
        (Y[..., 0].T, HERTZ, Y[..., :1]),
        (Y[0], 28e9, Y[:1]),
        (Y[0, :, 0], 28e9, Y[:1, :, :1]),
        (Y[:, :, :2], HERTZ, Y[:, :, :2]),
        (np.stack([Y, Y]), HERTZ[::-1], np.stack([Y, Y])),
    ],
)
def test_squeezed_axes_and_batches(load, write, stored, hertz, expected):
    geometry, y = load({"H": stored, "f": hertz, "d": 5e-3}, write)
    np.testing.assert_array_equal(geometry.frequencies, hertz)
    assert y.shape == expected.shape
    np.testing.assert_array_equal(y, expected)


def test_a_trailing_batch_is_read_with_a_warning(load):
    with pytest.warns(UserWarning, match="rx,tx,freq,batch"):
        y = load({"H": np.stack([Y, -Y]).transpose(2, 3, 1, 0), **SETTINGS}, write_mat)[1]
    np.testing.assert_array_equal(y[1], -Y)


@pytest.mark.parametrize("shape", [(5, 5, 5), (5, 3, 5), (3, 5, 4), (5, 5), (5, 5, 4, 3)])
def test_ambiguous_axes_are_never_guessed(load, shape):
    with pytest.raises(ValueError, match=r"ambiguous.*--axes"):
        load({"H": np.ones(shape, complex), **SETTINGS}, write_mat)


def test_axes_settle_a_tie(load, tmp_path):
    cube, arrays = Y[:4], {"frequencies": HERTZ[:4], "spacing": 5e-3}
    stored = {"H": cube.transpose(2, 1, 0), **arrays}
    np.testing.assert_array_equal(load(stored, axes="tx,rx,freq")[1], cube)
    with pytest.warns(UserWarning, match="documented order"):
        np.testing.assert_array_equal(load({"y": cube, **arrays})[1], cube)
    save_channels(tmp_path / "own.npz", GEOMETRY.at(HERTZ[:4]), cube)
    np.testing.assert_array_equal(load_channels(tmp_path / "own.npz")[1], cube)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("write", "axes"),
    [
        (write_npz, "tx,rx,freq"),
        (write_npz, ["tx", "rx", "subcarrier"]),
        (write_mat, "tx, rx, freq"),
        (write_mat, ["tx", "rx", "freq"]),
        (write_hdf5, "tx,rx,freq"),
        (write_hdf5, ["tx", "rx", "freq"]),
    ],
)
def test_a_files_own_axes_are_followed(load, write, axes):
    stored = {"H": Y.transpose(2, 1, 0), "axes": axes, **SETTINGS}
    np.testing.assert_array_equal(load(stored, write)[1], Y)
    np.testing.assert_array_equal(load(stored, write, axes="rx,tx,freq")[1], Y.swapaxes(1, 2))


def test_axes_may_be_an_attribute_of_the_channel(load):
    def write(path, arrays):
        write_hdf5(path, arrays)
        with h5py.File(path, "a") as archive:
            archive["run 1/H"].attrs["axes"] = "tx,rx,freq"

    np.testing.assert_array_equal(load({"H": Y.transpose(2, 1, 0), **SETTINGS}, write)[1], Y)


@pytest.mark.parametrize("axes", ["x,y,z", np.eye(3), "rx,freq"])
def test_axes_that_mean_something_else_are_left_out_with_a_warning(load, axes):
    with pytest.warns(UserWarning, match="its own axes are left out"):
        np.testing.assert_array_equal(load({"H": Y, "axes": axes, **SETTINGS})[1], Y)


@pytest.mark.parametrize(("spacing", "size"), [(0.2, "0.2 m apart"), (2e-4, "width is 0.0006 m")])
def test_a_size_that_does_not_suit_the_band_gets_a_warning(load, spacing, size):
    with pytest.warns(UserWarning, match=f"{size}.*check the unit"):
        load({"H": Y[..., 0], "f": HERTZ, "d": spacing})


@pytest.mark.parametrize(
    ("arrays", "options", "cause"),
    [
        ({"data": Y}, {}, "'data'.*--key"),
        ({"Y": Y, "H": Y}, {}, "any of"),
        ({"y": Y}, {"key": "z"}, "no key 'z'"),
        ({"y": Y.real}, {}, "must be complex"),
        ({"y": Y * np.nan}, {}, "finite"),
        ({"y": Y[:4, :3]}, {}, "length of the 5 frequencies"),
        ({"y": Y[:, :0]}, {}, "empty"),
        ({"y": np.array([Y, None], object)}, {}, "pickled"),
        ({"y": Y, "spacing": "5mm"}, {}, "real numbers"),
        ({"y": Y, "mfanm_format": 3}, {}, "newer"),
        ({"y": Y}, {"axes": "rx,tx"}, "names 2 axes"),
        ({"y": Y}, {"axes": "rx,tx,freq"}, "3 frequencies"),
        ({"y": Y}, {"axes": "rx,rx,freq"}, "at most once"),
        ({"y": Y}, {"carrier": 28e9}, "no baseband"),
    ],
)
def test_bad_contents_name_the_cause(load, arrays, options, cause):
    with pytest.raises(ValueError, match=cause):
        load(SETTINGS | arrays, **options)


@pytest.mark.parametrize("write", WRITERS)
def test_every_truncation_is_refused(tmp_path, write):
    path = tmp_path / "channel"
    write(path, {**SETTINGS, "y": Y})
    whole = path.read_bytes()
    for length in range(0, len(whole) - 16, len(whole) // 23):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"empty|damaged|has no|holds no"):
            load_channels(path)


def test_a_pickle_is_never_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    (tmp_path / "y.npz").write_bytes(pickle.dumps(Trap()))
    np.save(tmp_path / "y.npy", np.array([Trap()]))
    for name in ("y.npz", "y.npy"):
        with pytest.raises(ValueError, match="pickle"):
            load_channels(tmp_path / name, **SETTINGS)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("shape", "cause"), [((10**9, 5, 4, 3), "limit"), ((5, 9000, 3), "n_rx must be")]
)
def test_a_small_file_that_declares_a_huge_array_is_not_read(tmp_path, shape, cause):
    header = io.BytesIO()
    npy.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "y.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    with h5py.File(tmp_path / "y.h5", "w") as archive:
        archive.create_dataset("y", shape, complex, chunks=True, compression="gzip")
    for name in ("y.npz", "y.h5"):
        with pytest.raises(ValueError, match=cause):
            load_channels(tmp_path / name, **SETTINGS)


@pytest.mark.parametrize("name", ["octave.txt", "octave.h5", "octave.mat"])
def test_files_that_octave_wrote(root, name):
    path = root / "tests" / "files" / "octave" / name
    shown = (np.arange(1, 25) + 1j * np.arange(24, 0, -1)).reshape(4, 2, 3, order="F")
    expected = np.where([1, 1, 0], shown, np.nan).transpose(2, 0, 1)
    for key, factor, spacing in ((None, 1, 5e-3), ("H/value", 1, 5e-3), ("run.G", 2, 4e-3)):
        geometry, y = load_channels(path, key=key)
        assert geometry == Geometry.ula(4, 2, [26e9, 27e9, 28e9], spacing)
        np.testing.assert_array_equal(y, factor * expected)


@pytest.mark.parametrize("start", [b"Octave-1-L\0", b"\x1f\x8b\x08"])
def test_octaves_other_formats_are_named(tmp_path, start):
    (tmp_path / "h.mat").write_bytes(start + bytes(200))
    with pytest.raises(ValueError, match="save -v7"):
        load_channels(tmp_path / "h.mat")


def test_a_matlab_object_does_not_spoil_its_neighbours(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def write(path, arrays):
        write_mat(path, arrays)
        opaque_class = element(6, struct.pack("<II", 17, 0))
        names = b"".join(element(1, word) for word in (b"d", b"MCOS", b"datetime"))
        whole = path.read_bytes()
        path.write_bytes(whole[:128] + element(14, opaque_class + names) + whole[128:])

    write(tmp_path / "h.mat", {"H": Y, **SETTINGS, "y": np.array([1, "a"], object)})
    np.testing.assert_array_equal(load_channels(tmp_path / "h.mat")[1], Y)


def test_arrays_inside_structs(load, tmp_path):
    def write73(path, arrays):
        write_mat73(path, {f"run/{name}": values for name, values in arrays["run"].items()})
        with h5py.File(path, "a") as archive:
            archive["run"].attrs["MATLAB_class"] = np.bytes_("struct")

    for write in (write_mat, write73):
        for key in (None, "run.H"):
            geometry, y = load({"run": {"H": Y, **SETTINGS}, "car": {"speed": 3}}, write, key=key)
            assert geometry == GEOMETRY
            np.testing.assert_array_equal(y, Y)
    runs = np.array([(Y, 5e-3), (-Y, 4e-3)], [("H", object), ("d", object)])
    with pytest.raises(ValueError, match=r"'runs\(1\).H', 'runs\(2\).H'"):
        load({"runs": runs, "f": HERTZ}, write_mat)
    geometry, y = load({"runs": runs, "f": HERTZ}, write_mat, key="runs(2).H")
    assert (geometry.spacing[0], y[0, 0, 0]) == (4e-3, -Y[0, 0, 0])


def test_a_channel_beside_y_is_pointed_out(load):
    with pytest.warns(UserWarning, match="--key H"):
        np.testing.assert_array_equal(load({"y": Y, "H": -Y, **SETTINGS}, write_mat)[1], Y)


def test_an_unreadable_key_is_not_passed_over_in_silence(load):
    arrays = {"H": Y, "f": HERTZ, "d": np.array([1, "a"], object), "other": {"d": 4e-3}}
    with pytest.warns(UserWarning, match="'d' is left out, as it is a MATLAB cell"):
        assert load(arrays, write_mat)[0].spacing == (4e-3, 4e-3)
