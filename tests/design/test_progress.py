"""Long work says how to shorten it. The clock here is a made-up one."""

from types import SimpleNamespace

import pytest

from pymc_xbx.design import blocks


@pytest.mark.parametrize(
    ("first", "later", "progressbar", "told_at"),
    [(1.5, 1.5, True, 4), (0.5, 0.5, True, None), (30, 0.1, True, None), (9, 9, False, None)],
)
def test_the_expected_time(first, later, progressbar, told_at, monkeypatch, capsys):
    clock, said = SimpleNamespace(now=0.0), {}
    monkeypatch.setattr(blocks, "time", SimpleNamespace(monotonic=lambda: clock.now))
    for piece in blocks.pieces(100, 1, "LOO", progressbar):
        if "quicker" in (text := " ".join(capsys.readouterr().err.split())):
            said[piece.start] = text
        clock.now += later if piece.start else first
    assert list(said) == ([] if told_at is None else [told_at])
    assert all("thin the fit" in text for text in said.values())
