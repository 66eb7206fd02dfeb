"""The guide's code and commands run in their order, and give the answers that it sets up."""

import re
import shlex

import numpy as np
import pytest

from mfanm_torch import load_results


def test_the_guide(root, mfanm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope, printed = {}, []
    guide = (root / "docs" / "guide.md").read_text("utf-8")
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", guide, re.S):
        if language == "python":
            exec(block, scope)
            continue
        for line in block.splitlines():
            code, out, error = mfanm(*shlex.split(line)[1:])
            assert (code, error) == (0, ""), line
            printed.append(out)

    wifi, talkers, link = (scope[name] for name in ("wifi", "talkers", "link"))
    assert wifi.doa.rad2deg().tolist() == pytest.approx([30, -20], abs=0.5)
    assert float(wifi.delay.diff()) == pytest.approx(75e-9, abs=1e-9)
    assert f"{wifi.doa[0].rad2deg():.2f}" in printed[1]
    assert talkers.doa.tolist() == pytest.approx([2.0], abs=0.01)
    assert link.count == 3
    assert scope["error"] < 0.1 * scope["truth"].noise_std ** 2
    assert 1 / 3 < scope["error"] / link.channel_variance.mean() < 3
    np.testing.assert_allclose(load_results("rebuilt.npz")["channel"][0], link.channel, atol=1e-6)
