"""A circuit has the same rows whether its figures are in [parameters], in types or in a BOM."""

from pathlib import Path

import pytest
import tomlkit

import tolerance
from tests.agreement import paths
from tests.agreement.test_paths import allowance, check, on_paths, reference, rows_of


def shared(circuit, path):
    """Return the path's problem with its conditions in an included file, and its parts in a BOM."""
    problem = path(circuit)
    tables = problem.to_dict()
    board = {"bom": "bom.csv", "conditions": tables.pop("conditions"), "parts": {}}
    rows = ["Designator;Comment;Tol;MPN"]
    for name, entry in circuit.parameters().items():
        if name[0] in "RCL":
            unit = {"R": "Ω", "C": "F", "L": "H"}[name[0]]
            value = f"{entry['value'] * 1e12:.6f}p" if unit != "Ω" else f"{entry['value']:.6f}"
            rows.append(f"{name};{value}{unit};±{entry['tolerance']};PN-{name}".replace(".", ","))
            drift = {key: entry[key] for key in entry.keys() & {"tempco"}}
            board["parts"][f"type of {name}"] = {"match": [f"PN-{name}"], **drift}
            tables["parameters"][name] = {}
    Path("board").mkdir()
    Path("board/bom.csv").write_text("\n".join(rows), encoding="utf-16")
    Path("board/board.toml").write_text(tomlkit.dumps(board))
    tables["include"] = ["board/board.toml"]
    return tolerance.Problem.from_dict(tables, function=problem.function)


@on_paths(
    [paths.plain], [paths.as_function, paths.with_idle_trimmer, paths.with_idle_diode], turn=7
)
def test_shared_figures_change_no_row(seed, path):
    circuit, expected = reference(seed)
    rows = rows_of(check(shared(circuit, path)))
    for key, row in rows_of(expected).items():
        assert rows[key].worst == pytest.approx(row.worst, abs=allowance(row)), key
