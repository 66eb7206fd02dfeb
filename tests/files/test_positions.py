import numpy as np
import pytest

from mfanm_torch.files.positions import one_row_each, read_positions

POINTS = np.array([[0, 0, 0], [0.0125, -0.04, 0], [0.03, 0.08, 0], [-0.05, 0.1, 0]])
PLAIN = "0 0 0\n0.0125 -0.04 0\n0.03 0.08 0\n-0.05 0.1 0\n"
MILLIMETRES = "0,0,0\n12.5,-40,0\n30,80,0\n-50,100,0\n"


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
    ],
)
def test_doubtful_files_name_the_cause(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_two_units_must_agree(read):
    with pytest.raises(ValueError, match="both in mm and in cm"):
        read("x_mm,y_mm\n0,0\n3,4\n", "cm")
