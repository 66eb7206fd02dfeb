import json

import numpy as np
import pytest
import yaml

from mfanm_torch.files.positions import one_row_each, read_positions

pytestmark = pytest.mark.filterwarnings("error")

POINTS = np.array([[0, 0, 0], [0.0125, -0.04, 0], [0.03, 0.08, 0], [-0.05, 0.1, 0]])
PLAIN = "0 0 0\n0.0125 -0.04 0\n0.03 0.08 0\n-0.05 0.1 0\n"
MILLIMETRES = "0,0,0\n12.5,-40,0\n30,80,0\n-50,100,0\n"
IN_MM = (1e3 * POINTS).tolist()


@pytest.fixture
def read(tmp_path):
    def run(text, unit=None, encoding="utf-8"):
        (tmp_path / "mics").write_bytes(text.encode(encoding))
        return read_positions(tmp_path / "mics", unit)

    return run


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "Our board,,\n" + PLAIN.replace(" ", ",") + "Total,0.14,0\n",
        PLAIN.replace(" ", ", ").replace("\n", "\r\n"),
        PLAIN.replace(" ", ";").replace(".", ","),
        PLAIN.replace(" ", "\t").replace("-", "\u2212"),
        PLAIN.replace(".", ","),
        "# x y z\n\n" + PLAIN + "% measured twice\n",
        "x (mm),y (mm),z (mm)\n" + MILLIMETRES,
        "Board 2, positions in mm\nX,Y,Z\n" + MILLIMETRES + ",,\n",
        "x,y,z\nmm,mm,mm\n" + MILLIMETRES,
        "mic,y_cm,x_mm,gain\n1,0,0,1\n2,-4,12.5,1\n3,8,30,1\n4,10,-50,1\n",
        "x [mm]  y [mm]\n0 0\n12.5 -40\n30 80\n-50 100",
        "M1 0 0 0\nM2 12.5 mm -4cm 0\nM3 3cm 8cm 0\nM4 -5cm 0.1m 0\n",
        "1 0 0 0\n2 0.0125 -0.04 0\n3 0.03 0.08 0\n4 -0.05 0.1 0\n",
        "x,0,0.0125,0.03,-0.05\ny,0,-0.04,0.08,0.1\n",
        "0 0.0125 0.03 -0.05\n0 -0.04 0.08 0.1\n0 0 0 0\n",
        "[[0, 0, 0],\n [0.0125, -0.04, 0],\n [0.03, 0.08, 0],\n [-0.05, 0.1, 0]]\n",
        "[[ 0. 0. 0.]\n [ 0.0125 -0.04 0.]\n [ 0.03 0.08 0.]\n [-0.05 0.1 0.]]\n",
        "# 4 mics, 4 cm apart, on a 2mm board\n# x along board\n" + PLAIN,
        "# Positions in m, converted from inches\n" + PLAIN,
        "Units: [mm]\n" + MILLIMETRES,
        "Mic array (mm)\n" + MILLIMETRES,
        MILLIMETRES + "# units: mm\n",
        "x,y,z (mm)\n" + MILLIMETRES,
        "x,y,z,cable (cm)\n" + PLAIN.replace(" ", ",").replace("\n", ",30\n"),
        "x,y\nmm,cm\n0,0\n12.5,-4\n30,8\n-50,10\n",
        "y,x\n# measured twice\n0,0\n-0.04,0.0125\n0.08,0.03\n0.1,-0.05\n",
        "# columns: y x\n0,0\n-0.04,0.0125\n0.08,0.03\n0.1,-0.05\n",
        "x,y,z,unit\n0,0,0,m\n12.5,-40,0,mm\n3,8,0,cm\n-5,10,0,cm\n",
        MILLIMETRES.replace("\n", ",mm\n"),
        MILLIMETRES.replace(",", " ").replace("\n", " mm\n"),
        "x y z unit\n" + MILLIMETRES.replace(",", " ").replace("\n", " mm\n"),
        "channel,x,y\n7,-0.05,0.1\n2,0.0125,-0.04\n1,0,0\n3,0.03,0.08\n",
        "ch3 -0.05 0.1 0\nch1 0.0125 -0.04 0\nch0 0 0 0\nch2 0.03 0.08 0\n",
        "channel,3,2,1,0\nx,-0.05,0.03,0.0125,0\ny,0.1,0.08,-0.04,0\n",
        "mics:\n  - [0, 0, 0]\n  - [1.25e-2, -4e-2, 0]\n  - [0.03, 0.08, 0]\n  - [-0.05, 0.1, 0]\n",
        "# units: mm\n" + yaml.safe_dump({"gains": [1, 2, 3, 4], "board": {"mics": IN_MM}}),
        yaml.safe_dump({"unit": "mm", "rate": 16000, "positions": IN_MM}),
        yaml.safe_dump({"positions_mm": {f"mic{i}": own for i, own in enumerate(IN_MM)}}),
        json.dumps({"units": "mm", "channels": [3, 2, 1, 0], "mics": IN_MM[::-1]}, indent="\t"),
        json.dumps(dict(zip("zyx", POINTS.T[::-1].tolist(), strict=True))),
        json.dumps([{"y": y, "x": x, "channel": i} for i, (x, y, _) in enumerate(POINTS)][::-1]),
        json.dumps({"mics": [{"name": "left", "position_mm": own} for own in IN_MM]}),
        '<?xml version="1.0" encoding="utf-8"?>\n<MicArray name="4 cm">\n'
        + "".join(f'<pos Name="P {9 - x}" z="0" x="\t{x} " y="{y}"/>' for x, y, _ in POINTS)
        + "</MicArray>",
    ],
)
def test_positions_as_people_save_them(read, text):
    np.testing.assert_allclose(one_row_each("rx", read(text)), POINTS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(read, encoding):
    text = "x (\u00b5m),y (\u00b5m),z (\u00b5m)\n" + MILLIMETRES
    np.testing.assert_allclose(read(text, encoding=encoding), POINTS / 1000)


def test_a_single_column_is_a_line_in_the_given_unit(read):
    np.testing.assert_allclose(read("0\n4\n12.5\n", "cm"), [0, 0.04, 0.125])
    np.testing.assert_allclose(read("mic;distance (cm)\n1;0\n2;4\n3;12,5\n"), [0, 0.04, 0.125])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n#N/A,0\n1,2\n", "line 2"),
        ("hello\n", "no positions"),
        ("x,y\n0,0\n1,\n2,5\n", "line 3: a coordinate is missing"),
        ("0 0\n0.1 O.2\n0.3 0.1\n", "line 2"),
        ("x,y\n0,0\n0,04,0,12\n", "decimal points"),
        ("0,00\n0,04\n0,12\n", "decimal comma"),
        ("1,0.0,0.0\n2,0.1,0.3\n3,0.2,0.1\n", "add a header"),
        ("x (ft),y (ft)\n0,0\n1,2\n", "no unit among"),
        ("radius,angle\n1,0\n1,90\n", "name them x, y and z"),
        ("0\n4cm\n12\n", "some have none"),
        ("0 0 0\n40 0 0\n80 0 4mm\n", "some have none"),
        ("# converted from cm\n0\n0.04\n", "mentions cm.*--position-unit"),
        ("positions in feet\n0\n1\n", "'feet' is no unit"),
        ("x,unit\n,cm\n4,cm\n8,cm\n", "line 2: a coordinate is missing"),
        ("x,unit\n0,<b>cm</b>\n4,cm\n8,cm\n", "is no unit"),
        ("kanal,x\n2,0\n1,0.04\n0,0.08\n", "out of order"),
        ("x,unit\n0,ft\n1,ft\n", "'ft' is no unit"),
        ("x\n0\n1'\n2'\n3\n", "line 3"),
        ("x (mm),unit\n0,cm\n4,cm\n", "both in mm and in cm"),
        ("0 0\n0.3 0.1\n0.1 O.2\n", "line 3"),
        ("channel,x\n0,0\n1,0.04\n1,0.08\n", "a channel of its own"),
        ("mic,x\n2,0\n1,0.04\n0,0.08\n", "out of order.*'channel'"),
        ("M2 0 0\nM1 0.04 0\nM3 0.08 0\n", "out of order"),
        ("rx: [0, 0.04]\ntx: [0, 0.05]\n", "any of 'rx', 'tx'"),
        ("mics: [0, 0.04]\nmics: [0, 0.05]\n", "same key twice"),
        ("scale: 0.01\nmics: [0, 4]\n", "scale, which is not applied"),
        ("gains: [1, 0.5]\n", "no positions"),
        ("mics:\n- [0, 0, 0]\n- [0, 0.04]\n", "entry 2: a coordinate is missing"),
        ("a: &a [[0, 1]]\nb: [*a, *a]\n", "alias"),
        ('{"mics": [[0, 0], [0, 1]', "not valid JSON or YAML"),
        ('<MicArray><pos x="0"/><pos x="1"/>', "not valid XML"),
        ('<!DOCTYPE a [<!ENTITY b "0">]><a><pos x="&b;"/></a>', "DOCTYPE"),
    ],
)
def test_doubtful_files_name_the_cause(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        'x\n0"\n1.5"\n3"\n',
        'x\n"0"""\n"1.5"""\n"3"""\n',
        "0\u2033\n1.5\u2033\n3\u2033\n",
        "a,0''\nb,1.5''\nc,3''\n",
        'x (")\n0\n1.5\n3\n',
        "positions (in)\n0\n1.5\n3\n",
        "# Distances in inches:\n0\n1.5\n3\n",
    ],
)
def test_inches(read, text):
    np.testing.assert_allclose(read(text), [0, 0.0381, 0.0762])


def test_a_given_unit_goes_before_prose_and_titles(read):
    np.testing.assert_allclose(read("# 4 cm apart, cut from cm stock\n0\n40\n", "mm"), [0, 0.04])
    with pytest.warns(UserWarning, match="in mm, although their file says cm"):
        np.testing.assert_allclose(read("# positions in cm\n0\n40\n", "mm"), [0, 0.04])


def test_a_column_that_may_be_a_coordinate_is_pointed_out(read):
    with pytest.warns(UserWarning, match="'height' is left out"):
        np.testing.assert_allclose(read("y,height\n0,0\n1,2\n"), [[0, 0, 0], [0, 1, 0]])


def test_two_units_must_agree(read):
    with pytest.raises(ValueError, match="both in mm and in cm"):
        read("x_mm,y_mm\n0,0\n3,4\n", "cm")
