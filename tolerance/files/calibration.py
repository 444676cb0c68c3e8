"""The last step of reading a problem, which is the only one that calls a simulator or a function.

It can be put off, and be done on another machine. A stored run opens without it.
"""

from __future__ import annotations

from dataclasses import replace

from tolerance.errors import InputError
from tolerance.files.doubts import warnings_from_calls
from tolerance.problem.problem import ToleranceProblem


def calibrate_problem(problem: ToleranceProblem, label: str = "") -> ToleranceProblem:
    """Try the problem's outside model, and add the warnings that this gives. It is done only once.

    Raise InputError if the values as given cannot be simulated. Its message starts with `label`,
    or else with the problem's name.
    """
    if problem.is_calibrated:
        return problem
    try:
        problem = replace(problem, model=problem.model.calibrate(), is_calibrated=True)
    except ValueError as error:
        raise InputError(f"{label or problem.name}: circuit: {error}") from None
    warnings = dict.fromkeys((*problem.basis.warnings, *warnings_from_calls(problem)))
    return replace(problem, basis=problem.basis._replace(warnings=tuple(warnings)))
