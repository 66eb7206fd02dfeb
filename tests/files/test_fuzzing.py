"""Seeded damage to the text that our own readers parse: the right answer, or a named fault."""

import json
import random
import re
import warnings

import numpy as np
import pytest

from mfanm_torch import load_channels, load_results
from mfanm_torch.files.positions import read_positions

RUNS = 300
# None of them can turn one number into another.
JUNK = "qk?@*~$\0\u00e9"
ANY = JUNK + "0159.,;:-+e\"'#()[]{}<>& \t\n"

POINTS = [[0.5, 1.25, 0.75], [2.5, -4.25, 1.5], [3.75, 8.5, -2.25], [-5.5, 10.25, 3.5]]
ROWS = [",".join(map(str, own)) for own in POINTS]
POSITIONS = {
    "plain.txt": "\n".join(ROWS).replace(",", " ") + "\n",
    "named.csv": "channel,x,y,z\n" + "".join(f"{i},{ROWS[i]}\n" for i in (2, 0, 3, 1)),
    "titled.csv": "Our 4 mics, 4 cm apart\nx;y;z\n" + "\n".join(ROWS).replace(",", ";") + "\n",
    "list.yaml": "mics:\n" + "".join(f"  - [{own}]\n" for own in ROWS),
    "list.json": json.dumps({"mics": [dict(zip("xyz", own, strict=True)) for own in POINTS]}),
    "acoular.xml": "<MicArray>"
    + "".join(f'<pos x="{x}" y="{y}" z="{z}"/>\n' for x, y, z in POINTS)
    + "</MicArray>",
}


def spoilt(text, rng):
    """With a character that has no place in it, put in or over another."""
    at = rng.randrange(len(text))
    return text[:at] + rng.choice(JUNK) + text[at + rng.randrange(2) :]


def mangled(text, rng):
    """With any few edits, which may well change what it says."""
    for _ in range(rng.randint(1, 4)):
        at, other = rng.randrange(len(text) + 1), rng.randrange(len(text) + 1)
        new = rng.choice(["", rng.choice(ANY), text[other : other + 30], "9" * 25, "1e999"])
        text = text[:at] + new + text[at + rng.choice([0, 1, 1, 8, len(text)]) :]
    return text


def answers(path, read, texts):
    """Each text that is read without a word, with its answer. Only `ValueError` may be raised."""
    for text in texts:
        path.write_text(text, "utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                answer = read(path)
            except ValueError:
                continue
        if not any(own.category is UserWarning for own in caught):
            yield text, answer


def drawn(damage, text):
    rng = random.Random(0)
    return [damage(text, rng) for _ in range(RUNS)]


@pytest.mark.parametrize("name", POSITIONS)
def test_positions(tmp_path, name):
    path, text = tmp_path / name, POSITIONS[name]
    assert len(list(answers(path, read_positions, [text]))) == 1
    for own, points in answers(path, read_positions, [text, *drawn(spoilt, text)]):
        np.testing.assert_array_equal(points, POINTS, own)
    for own, points in answers(path, read_positions, drawn(mangled, text)):
        assert points.size, own
        assert np.isfinite(points).all(), own


@pytest.mark.parametrize("name", ["results-1.csv", "results-1.json"])
def test_result_tables(tmp_path, root, name):
    stored = root / "tests" / "fixtures" / name
    path, text, truth = tmp_path / name, stored.read_text(), load_results(stored)
    for own, results in answers(path, load_results, drawn(spoilt, text)):
        for column, values in truth.items():
            np.testing.assert_array_equal(results[column], values, own)
    for own, results in answers(path, load_results, drawn(mangled, text)):
        assert {len(values) for values in results.values()} == {len(results["count"])}, own


def test_rows_of_a_result_table_in_any_order_and_selection(tmp_path, root):
    stored = root / "tests" / "fixtures" / "results-1.csv"
    (header, *rows), rng = stored.read_text().splitlines(), random.Random(0)
    for _ in range(40):
        kept = rng.sample(rows, rng.randint(1, len(rows)))
        (tmp_path / "r.csv").write_text("\n".join([header, *kept]))
        with warnings.catch_warnings(action="ignore"):
            doa = load_results(tmp_path / "r.csv")["doa_deg"]
        assert np.isfinite(doa).sum() == len(kept)
        for _, channel, path, degrees, *_ in (row.split(",") for row in kept):
            assert doa[int(channel), int(path)] == float(degrees)


def test_octaves_text(tmp_path, root):
    stored = root / "tests" / "files" / "octave" / "octave.txt"
    path, text, (geometry, y) = tmp_path / "h", stored.read_text(), load_channels(stored)
    # A variable under another name is another variable.
    kept = [own for own in drawn(spoilt, text) if len(re.findall(r": (H|d|f|mask)\n", own)) == 5]
    assert len(kept) > RUNS / 2
    for own, answer in answers(path, load_channels, kept):
        assert answer[0] == geometry, own
        np.testing.assert_array_equal(answer[1], y, own)
    for own, answer in answers(path, load_channels, drawn(mangled, text)):
        assert answer[1].shape[-3:] == answer[0].shape, own


def test_octaves_text_that_is_cut_within_a_number(tmp_path):
    text = (
        "# name: H\n# type: complex matrix\n# rows: 1\n# columns: 2\n (1,2) (3,4)\n\n\n"
        "# name: f\n# type: scalar\n28000000000\n\n\n# name: d\n# type: scalar\n0.00535\n\n\n"
    )
    cuts = (text[:length] for length in range(len(text) + 1))
    spacings = [own[0].spacing[0] for _, own in answers(tmp_path / "h", load_channels, cuts)]
    assert spacings == [0.00535] * 3
