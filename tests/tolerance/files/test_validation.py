import math
import random
import sys
from types import SimpleNamespace

import pytest

from design.circuits.cascade.elements import ELEMENTS
from design.circuits.cascade.elements.registry import ElementFieldDefinition
from design.circuits.cascade.model import Cascade, Element
from tests.tolerance.files.samples import SAMPLE, changed, parsed
from tolerance.errors import InputError
from tolerance.files import loading
from tolerance.files.loading import read_stored_run_problem
from tolerance.files.problem import load_problem
from tolerance.files.schema import MOST_PARAMETERS, MOST_PROBLEM_BYTES
from tolerance.problem.parameter import Parameter
from tolerance.problem.problem import Constraint

LINE = '{ type = "line", z0 = 75, quarter_waves = "l1" }'
SPEC = SAMPLE[SAMPLE.index("[[specs]]") :]


def constrained(*constraints):
    return SAMPLE + "".join(f"[[constraints]]\n{body}\n" for body in constraints)


def test_the_sample(tmp_path):
    (tmp_path / "match.toml").write_bytes(SAMPLE.replace("\n", "\r\n").encode("utf-16"))
    problem = load_problem(tmp_path / "match.toml")
    assert (problem.name, problem.text) == ("match", SAMPLE)
    assert problem.parameters == (
        Parameter("L1", 4.7e-6, 0.05, True, 1e-6, 1e-5, unit="H", positive=True, lumped=True),
        Parameter("C1", 2.2e-9, 1e-10, unit="F", positive=True, lumped=True),
        Parameter("RL", 50, 0.01, True, fixed=True, unit="ohm", positive=True, lumped=True),
        Parameter("l1", 0.5, positive=True),
    )
    (spec,) = problem.specs
    assert (spec.name, spec.band, spec.upper, spec.lower) == ("insertion_loss", (0, 1e6), 1, None)


@pytest.mark.parametrize("kind", ELEMENTS.values(), ids=ELEMENTS)
def test_every_element_is_read_from_its_definition(kind):
    fields = [field for field in kind.fields if field.name not in kind.one_of[:-1]]
    fields += [ElementFieldDefinition("m12", "")] * kind.couplings
    keys = [f'type = "{kind.name}"', *['connect = "shunt"'] * kind.connects]
    keys += [f'{field.name} = "2 {field.unit}"' for field in fields]
    element = parsed(changed(LINE, f"{LINE}, {{ {', '.join(keys)} }}")).model.elements[-1]
    connect = "shunt" if kind.connects else None
    assert element == Element(kind.name, {field.name: 2.0 for field in fields}, connect)


def test_default_names_are_unique():
    problem = parsed(SAMPLE + SPEC + SPEC + 'name = "insertion_loss #1"\n')
    names = [spec.name for spec in problem.specs]
    assert names[1:] == ["insertion_loss #2", "insertion_loss #1"]
    assert len(set(names)) == 3


def test_constraints_take_the_units_of_their_terms():
    problem = parsed(
        constrained(
            'terms = { L1 = 2 }\nequals = "8 uH"', 'terms = { L1 = 1e-3, C1 = 1 }\nmax = "9 nF"'
        )
    )
    assert problem.constraints == (
        Constraint((("L1", 2.0),), 8e-6, 8e-6),
        Constraint((("L1", 1e-3), ("C1", 1.0)), -math.inf, 9e-9),
    )


@pytest.mark.parametrize("start", [1e-9, 2e-5, 470.0])
def test_a_start_may_lie_outside_its_bounds(start):
    problem = parsed(changed('"4.7 µH"', str(start)))
    region = problem.region()
    assert (problem.start[0], region.lower[0], region.upper[0]) == (start, 1e-6, 1e-5)


MISTAKES = [
    (changed("[circuit]", "[circiut]"), "circiut: unknown key; did you mean 'circuit'?"),
    (changed("z0", "Z0"), "elements[3].Z0: unknown key for a line; did you mean 'z0'?"),
    (changed('type = "line"', 'typ = "line"'), "needs the key 'type', and has typ"),
    (changed('"cascade"', '"Cascade"'), "circuit.kind: unknown kind 'Cascade'; did you mean"),
    (changed("insertion_loss", "insertion loss"), "did you mean 'insertion_loss'?"),
    (changed('"RL"', '"Rl"'), "circuit.load: unknown parameter 'Rl'; did you mean 'RL'?"),
    (changed('"RL"', '"out"'), "unknown parameter 'out'; choose from L1, C1, RL, l1"),
    (changed('connect = "shunt", ', ""), "connect: is missing; choose from series, shunt"),
    (changed("z0 = 75, ", ""), "elements[3].z0: is missing"),
    (changed("z0 = 75", "z0 = 75, degrees = 9"), "give exactly one of"),
    (changed("z0 = 75", "z0 = 0"), "z0: must be above zero"),
    (changed('f0 = "1 MHz"', ""), "circuit.f0: is missing"),
    (changed('f0 = "1 MHz"', 'f0 = "l1"'), "circuit.f0: cannot be a parameter"),
    (changed("0.1 nF", "0.1 nH"), "C1.tolerance: '0.1 nH' is in H"),
    (changed("10 uH", "10 uF"), "L1.max: '10 uF' is in F"),
    (changed("1 dB", "1 ohm"), "upper: '1 ohm' is in ohm, but this must be in dB"),
    (changed("value = 2.2e-9, ", ""), "C1.value: is missing"),
    (changed("[0, ", "[-1, "), "none below zero"),
    (changed("[0, ", "[0, 1, "), "must be [low, high]"),
    (SAMPLE + "frequencies = [1]", "give either band"),
    (SAMPLE + "lower = 2", "lower 2 is above upper '1 dB'"),
    (f'{SAMPLE}name = "a"\n{SPEC}name = "a"', "specs[2].name: 'a' is used twice"),
    (changed('"1 uH"', '"20 uH"'), "min '20 uH' is above max '10 uH'"),
    (changed('"5%"', '"-5%"'), "L1.tolerance: must not be negative"),
    (changed('"5%"', "0.05"), 'A bare number is absolute: write "5%"'),
    (changed('"0.1 nF"', '"0.1 nF", max = "0.1 nF"'), "C1.max: leaves no value"),
    (changed("fixed = true", "fixed = true, min = 60"), "is fixed outside its min and max"),
    (changed(SPEC, ""), "specs: there are none"),
    (changed("[[specs]]", "[specs]"), "write [[specs]]"),
    (SAMPLE + "lower = [", "line 24"),
    ("a = " + "[" * 5000, "nested too deeply"),
    ("", "is empty"),
    (constrained("terms = { L11 = 1 }\nmax = 1"), "did you mean"),
    (constrained("terms = { l1 = 1 }"), "give min, max or both"),
    (constrained("terms = { l1 = 0 }\nmax = 1"), "every coefficient is zero"),
    (constrained('terms = { L1 = 1 }\nmax = "1 pF"'), "max: '1 pF' is in F"),
    (constrained("terms = { l1 = 1 }\nmin = 2\nmax = 1"), "min 2 is above max 1"),
    (constrained('terms = { L1 = 1 }\nmin = "11 uH"'), "constraints[1]: cannot be met"),
    (constrained("terms = { RL = 1 }\nmax = 49"), "constraints[1]: cannot be met"),
    (
        constrained(*(f"terms = {{ l1 = 1 }}\n{end}" for end in ("min = 2", "max = 9", "max = 1"))),
        "constraints[1], constraints[3]: cannot be met together",
    ),
    (
        changed("l1 = 0.5", "\n".join(f"p{i} = 1" for i in range(MOST_PARAMETERS))),
        "parameters: has more than the limit of 1000",
    ),
]


@pytest.mark.parametrize(("text", "message"), MISTAKES, ids=[row[1] for row in MISTAKES])
def test_a_mistake_names_the_file_the_key_and_the_fix(text, message):
    with pytest.raises(InputError, match=r"^sample\.toml: ") as caught:
        parsed(text)
    assert message in str(caught.value)


def test_paths_that_hold_no_problem(tmp_path):
    (tmp_path / "big.toml").write_bytes(b"#" * (MOST_PROBLEM_BYTES + 1))
    for name, message in {"no.toml": "cannot be read", "": "folder", "big.toml": "2 MB"}.items():
        with pytest.raises(InputError, match=message) as caught:
            load_problem(tmp_path / name)
        assert str(caught.value).startswith(f"{tmp_path / name}: ")


def test_values_of_any_type_give_a_problem_or_a_message():
    values = ["true", "[]", "{}", "[[1]]", '""', '"x"', "-1", "0", "inf", "1979-05-27", "{ a = 1 }"]
    text = constrained("terms = { l1 = 1 }\nmax = 3")
    places = [at + 2 for at in range(len(text)) if text.startswith("= ", at)]
    chance, refused = random.Random(0), 0
    for start in places:
        end = min(at for mark in (",", " }", "\n") if (at := text.find(mark, start)) > 0)
        for value in chance.sample(values, 6):
            try:
                parsed(text[:start] + value + text[end:])
            except InputError:
                refused += 1
    assert refused > 5 * len(places)


@pytest.fixture
def kind_with_a_file(monkeypatch):
    """A kind of circuit that, like a netlist, takes a parameter's value from a file."""

    def read(source, table, parameters):
        ohms = float(source.read_file_text("circuit.file", table["file"]))
        load = parameters.use_parameter_and_get_reference(
            "circuit.file", "R", "ohm", must_be_positive=True, circuit_value=ohms
        )
        return Cascade(len(parameters), (), 50.0, load)

    monkeypatch.setattr(loading, "KINDS", ("listed",))
    monkeypatch.setitem(sys.modules, "tolerance.files.kinds.listed", SimpleNamespace(read=read))
    return f'parameters.R.tolerance = "1%"\n[circuit]\nkind = "listed"\nfile = "../r.txt"\n{SPEC}'


def test_a_problem_is_rebuilt_from_its_text_and_files(tmp_path, kind_with_a_file):
    file = tmp_path / "inner" / "p.toml"
    file.parent.mkdir()
    file.write_text(kind_with_a_file)
    with pytest.raises(InputError, match=r"circuit\.file: cannot read '\.\./r\.txt'"):
        load_problem(file)
    (tmp_path / "r.txt").write_bytes("75".encode("utf-16"))
    problem = load_problem(file)
    assert problem.parameters[0].value == 75
    assert not any(".." in name for name in problem.files)
    kept = {**problem.files, "p.toml": problem.text.encode()}
    assert (
        read_stored_run_problem("p.toml", kept.__getitem__, "p.toml").parameters
        == problem.parameters
    )
