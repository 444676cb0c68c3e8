from types import SimpleNamespace

from tolerance.cli import progress


def test_a_log_gets_few_lines_and_no_rejected_error(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: second)
    monkeypatch.setattr(progress, "time", clock)
    second = 0
    with progress.showing_progress(quiet=False) as report:
        for second in range(100):
            step = {"accepted": second == 0, "worst_error": 0.5 + second}
            report(SimpleNamespace(iteration=second, stage="linear", **step))
    assert capsys.readouterr().err.splitlines() == [
        f"iteration {number} (linear): worst error 0.5" for number in (2, 6, 14, 30, 62)
    ]
