"""Each section of the guide runs alone, and gives the answers that it sets up."""

import re
import shlex

import numpy as np
import pytest

from mfanm_torch import load_results


@pytest.fixture
def section(root, mfanm, tmp_path, monkeypatch):
    """Runs one section in an empty folder and scope: its variables, and what its commands print."""
    monkeypatch.chdir(tmp_path)

    def run(title, page="guide"):
        sections = (root / "docs" / f"{page}.md").read_text("utf-8").split("\n## ")
        (text,) = (own for own in sections if own.startswith(title))
        scope, printed = {}, []
        for language, block in re.findall(r"```(python|sh)\n(.*?)```", text, re.S):
            if language == "python":
                exec(block, scope)
                continue
            for line in block.splitlines():
                code, out, error = mfanm(*shlex.split(line)[1:])
                assert (code, error) == (0, ""), line
                printed.append(out)
        return scope, printed

    return run


def test_every_section_with_code_has_a_test(root):
    sections = (root / "docs" / "guide.md").read_text("utf-8").split("\n## ")
    assert [own.split()[0] for own in sections if "```" in own] == ["Wi-Fi", "A", "Pilots", "Radar"]


def test_packets(section):
    scope, printed = section("Wi-Fi")
    wifi = scope["wifi"]
    assert wifi.doa.rad2deg().tolist() == pytest.approx([30, -20], abs=0.5)
    assert float(wifi.delay.diff()) == pytest.approx(75e-9, abs=1e-9)
    assert f"{wifi.doa[0].rad2deg():.2f}" in printed[1]


def test_recording(section):
    assert section("A microphone")[0]["talkers"].doa.tolist() == pytest.approx([2.0], abs=0.01)


def test_pilots(section):
    scope, _ = section("Pilots")
    link = scope["link"]
    assert link.count == 3
    assert scope["error"] < 0.1 * scope["truth"].noise_std ** 2
    assert 1 / 3 < scope["error"] / link.channel_variance.mean() < 3
    np.testing.assert_allclose(load_results("rebuilt.npz")["channel"][0], link.channel, atol=1e-6)


def test_radar(section):
    scope, printed = section("Radar")
    targets = scope["targets"]
    np.testing.assert_allclose(
        targets.doppler.sort()[0], scope["truth"].doppler[0].sort()[0], atol=15
    )
    assert f"{targets.doa[0].rad2deg():.2f}" in printed[0]


def test_learning_the_array(section):
    scope, _ = section("Learning", "calibration")
    assert scope["array"].anchored
    errors = scope["paths"].doa[:, 0].sin() - scope["scenes"].doa[:5, 0].sin()
    assert errors.abs().max() < 0.05
