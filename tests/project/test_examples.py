import runpy

import pytest
from helpers import ROOT


@pytest.mark.filterwarnings("ignore:inner values lay outside")
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.stem)
def test_an_example_proves_its_controller_saves_its_plot_and_is_listed(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))
    assert "proved" in capsys.readouterr().out and [path.name for path in tmp_path.iterdir()] == [f"{script.stem}.png"]
    assert f"`{script.name}`" in (ROOT / "docs" / "examples.md").read_text("utf-8")
