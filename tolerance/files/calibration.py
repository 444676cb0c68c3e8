"""The last step of reading a problem, which is the only one that calls a simulator or a function.

It can be put off, and be done on another machine. A stored run opens without it.
"""

from __future__ import annotations

from dataclasses import replace

from tolerance.errors import InputError
from tolerance.files.doubts import warnings_needing_simulation
from tolerance.problem.problem import ToleranceProblem


def calibrate_problem_simulator(
    problem: ToleranceProblem, name_for_errors: str = ""
) -> ToleranceProblem:
    """Try out and set up the problem's external simulator, and return the updated problem.

    Warnings from these trial simulations are added to it. A problem that is set up already is
    returned as it is. Raise InputError if the values as given cannot be simulated. Its message
    starts with `name_for_errors`, or else with the problem's name.
    """
    if problem.is_calibrated:
        return problem
    try:
        problem = replace(
            problem, model=problem.model.with_simulator_calibrated(), is_calibrated=True
        )
    except ValueError as error:
        raise InputError(f"{name_for_errors or problem.name}: circuit: {error}") from None
    warnings = dict.fromkeys((*problem.basis.warnings, *warnings_needing_simulation(problem)))
    return replace(problem, basis=problem.basis._replace(warnings=tuple(warnings)))
