"""What a fit prints while it runs."""

import io
import sys
import time

import pytest
from simulate import portfolio

import hglm


def test_silent_unless_asked(capsys):
    hglm.fit("y ~ (1 | g)", portfolio())
    assert capsys.readouterr() == ("", "")
    hglm.fit("y ~ (1 | g)", portfolio(), verbose=True)
    assert "iteration 1" in capsys.readouterr().err


def test_a_terminal_shows_progress_and_an_interrupt_clears_it(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True

    def interrupted(problem, facts, request, report):
        report(3, -1.0, 0.1)
        for _ in range(500):
            if "iteration 3" not in terminal.getvalue():
                time.sleep(0.01)
        raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr("hglm.report.progress._PATIENCE", 0.0)
    monkeypatch.setattr("hglm.model.run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        hglm.fit("y ~ (1 | g)", portfolio())
    assert "iteration 3" in terminal.getvalue()
    assert terminal.getvalue().endswith(" \r")
