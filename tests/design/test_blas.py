import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import tolerance
from design.blas import limit_blas_to_one_thread
from tolerance.api.session import RunSession


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_only_our_own_code_is_kept_to_one_thread(monkeypatch):
    seen = {"model": set(), "progress": set(), "ours": set()}
    record = RunSession.record_step

    def watched_record(session, step):
        record(session, step)
        seen["ours"] |= threads()

    def model(values, frequencies):
        seen["model"] |= threads()
        return values["x"] + 0 * frequencies

    monkeypatch.setattr(RunSession, "record_step", watched_record)
    keys = {
        "parameters": {"x": {"value": 1, "tolerance": "1%"}},
        "circuit": {"kind": "python"},
        "specs": [{"response": "gain", "frequencies": [1], "upper": 2}],
    }
    with threadpool_limits(3, "blas"):
        problem = tolerance.Problem.from_dict(keys, function=model)
        tolerance.check(
            problem, backend="serial", progress=lambda step: seen["progress"].update(threads())
        )
        assert threads() == {3}
    assert seen == {"model": {3}, "progress": {3}, "ours": {1}}


def test_the_limit_is_lifted_after_an_error():
    with threadpool_limits(2, "blas"):
        with (
            pytest.raises(ZeroDivisionError),
            limit_blas_to_one_thread(),
            limit_blas_to_one_thread(),
        ):
            raise ZeroDivisionError
        assert threads() == {2}
