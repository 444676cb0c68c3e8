from dataclasses import replace

import tolerance
from tests.tolerance.files.samples import parsed
from tolerance.results.result import LimitingCase
from tolerance.results.summary import summary_lines


def test_75_parameters_stay_readable_and_no_frequency_is_left_out():
    names = [f"c{channel}_m{number}" for channel in range(5) for number in range(15)]
    values = dict.fromkeys(names, 1.0)
    offsets = {name: (-1.0) ** index for index, name in enumerate(names)}
    small = tolerance.check(parsed(), backend="serial")
    result = replace(
        small,
        margins=[replace(margin, budget=[]) for margin in small.margins],
        parameters=values,
        start=values,
        tolerances=values,
        units=dict.fromkeys(names, ""),
        active=[LimitingCase("loss", "upper", k * 1e9, 1.0, offsets) for k in range(1, 41)],
    )
    lines = summary_lines(result)
    assert len(lines) < len(names) + 30
    assert max(map(len, lines[:-1])) <= 100
    assert all(f" {k} GHz" in "\n".join(lines) for k in range(1, 41))
    assert sum(": high c0_m0" in line for line in lines) == 2
