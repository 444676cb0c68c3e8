"""Each corner netlist, run in plain ngspice, prints the number that it stands for."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import tolerance
from design.specs.measurements import MEASUREMENTS
from tests.examples import CASES
from tests.netlists import needs_ngspice
from tests.tolerance.spice.test_operating_point import level, loaded

pytestmark = needs_ngspice

# Its nodes have the names of vectors that the commands define.
BANDPASS = """a band-pass, and an inverting loop with an integrator and three poles
V1 in 0 DC 2 AC 3\nR1 in x 1k\nL1 x gain 10m\nC1 x 0 10n\nRL gain 0 20\nC2 x y 1u\nR2 y 0 1meg
G1 a 0 in 0 1m\nRA a 0 1e9\nCA a 0 100n\nE1 b 0 a 0 1\nRB b c 1k\nCB c 0 10n
E2 d 0 c 0 1\nLD d e 10m\nRD e ratio 300\nCD ratio 0 10n
G5 returned 0 loading 0 1m
VLOOP loading returned 0
R5 loading 0 10k
C5 returned 0 1n
"""
PASSBAND = 'output = "y"\nband = [1e3, 1e5]\n'
LOOP = 'output = "ratio"\ninvert = true\nband = [100, 1e6]\n'
TRANSFER = {
    "gain": PASSBAND,
    "insertion_loss": PASSBAND,
    "phase": PASSBAND,
    "group_delay": PASSBAND,
    "unwrapped_phase": 'output = "ratio"\nband = [1e3, 1e5]\n',
    "ripple": PASSBAND,
    "lower_cutoff": PASSBAND,
    "upper_cutoff": PASSBAND + 'relative_to = "15 kHz"\ndrop = "6 dB"\n',
    "bandwidth": PASSBAND,
    "center_frequency": PASSBAND,
    "crossover": LOOP,
    "phase_margin": LOOP,
    "gain_margin": LOOP,
    "loop_gain": 'loop = "VLOOP"\nband = [1e3, 1e5]\n',
    "impedance": 'of = "x"\nband = [1e3, 1e5]\n',
    "voltage": 'of = "V(in,x)"\n',
    "current": 'of = "L1"\n',
    "power": 'of = "R1"\n',
    "noise": PASSBAND + 'referred = "input"\n',
    "noise_density": PASSBAND,
}


def printed_number(text):
    """The last number that a netlist prints as `name = number`."""
    Path("corner.cir").write_text(text)
    done = subprocess.run(["ngspice", "-n", "-b", "corner.cir"], capture_output=True, text=True)
    assert done.returncode == 0 and "rror" not in done.stderr, done.stderr
    numbers = re.findall(r"(?m)^\w+ = (\S+)$", done.stdout)
    return float(numbers[-1]) if numbers else np.nan


def assert_corners_print_their_margins(problem):
    result = tolerance.check(problem, backend="serial")
    for margin in result.margins:
        name = re.sub(r"[^a-z0-9]+", "-", margin.spec.lower()).strip("-")
        file = max(Path(result.run, "corners").glob(f"*[0-9]-{name}-{margin.side}.cir"))
        assert printed_number(file.read_text()) == pytest.approx(margin.worst, rel=2e-4), name
    return result


def specs_of(keys_by_response):
    return "".join(
        f'[[specs]]\nname = "{name}"\nresponse = "{name}"\nupper = 170\n{keys}'
        for name, keys in keys_by_response.items()
    )


RINGING = """a step into a resonance, a bent sine, and a comparator
V1 in 0 PULSE(0 1 0 1u)\nR1 in a 30\nL1 a y 1m\nC1 y 0 1u\n.tran 1u 1m
V2 s 0 SIN(0 1 5k)\nB2 x 0 V=V(s)+0.1*V(s)*V(s)*V(y)+0.05*V(s)*V(s)*V(s)
V3 swept 0 0\nR3 swept p 1k\nR4 p o 10k\nB3 o 0 V=2.5+2.5*tanh(1000*(V(p)-1))
"""
STEP = 'of = "y"\nwindow = [0, 1e-3]\n'
SWEEP = 'of = "o"\nsweep = "V3"\nspan = [2, 0]\nlevel = 2\n'
TRACES = {
    "average": 'of = "P(R1)"\nwindow = [1.37e-5, 7.77e-4]\n',
    "rms": 'of = "I(L1)"\nwindow = [1.37e-5, 7.77e-4]\n',
    "peak_to_peak": 'of = "y"\nwindow = [1.37e-5, 7.77e-4]\n',
    "overshoot": STEP,
    "rise_time": STEP,
    "settling_time": STEP + 'within = "2%"\n',
    "frequency": 'of = "x"\nwindow = [4.5e-4, 1e-3]\n',
    "thd": 'of = "x"\nwindow = [5e-4, 1e-3]\nfundamental = "5 kHz"\n',
    "threshold": SWEEP,
    "hysteresis": SWEEP,
}


def test_each_number_that_is_read_off_a_trace():
    specs = specs_of(TRACES)
    specs += (
        f'[[specs]]\nname = "second"\nresponse = "thd"\nharmonics = 2\nupper = 1\n{TRACES["thd"]}'
    )
    assert_corners_print_their_margins(loaded(RINGING, specs))


def test_every_measurement_is_tried():
    assert MEASUREMENTS.keys() <= {*TRANSFER, *TRACES, "measure"}


@pytest.mark.parametrize("engine", ["builtin", "ngspice"])
def test_each_measurement_of_a_transfer(engine):
    specs = specs_of(TRANSFER)
    specs += f'[[specs]]\nname = "relative"\nresponse = "gain"\nlower = -3\n{PASSBAND}'
    specs += 'relative_to = "10 kHz"\n[[specs]]\nname = "turned"\nresponse = "phase"\n'
    specs += 'output = "b"\nband = [1e-3, 1]\nlower = 100\nupper = 260\n'
    head = '[parameters]\nC1 = { tolerance = "5%" }'
    assert_corners_print_their_margins(loaded(BANDPASS, specs, head, f'engine = "{engine}"'))


@pytest.mark.parametrize("engine", ["builtin", "ngspice"])
def test_each_measurement_at_a_port(engine):
    keys = "band = [0, 1e7]\nchannel = 2\n"
    specs = specs_of(dict.fromkeys(["reflection", "vswr", "return_loss", "gain"], keys))
    specs = specs.replace('"reflection"\nupper = 170', '"reflection"\nupper = 0.9')
    circuit = f'ports = ["a", {{ node = "b", z0 = 75 }}]\nengine = "{engine}"'
    head = '[parameters]\nR1 = { tolerance = "5%" }'
    assert_corners_print_their_margins(loaded("pad\nR1 a b 30\nC1 b 0 1n\n", specs, head, circuit))


@pytest.mark.parametrize("name", ["insertion_loss", "group_delay", "unwrapped_phase"])
def test_a_curve_without_a_worst_frequency_is_a_table(name):
    problem = loaded(BANDPASS, specs_of({name: TRANSFER[name]}))
    Path("corner.cir").write_text(tolerance.corner_netlist(problem))
    printed = subprocess.check_output(["ngspice", "-n", "-b", "corner.cir"], text=True)
    table = np.array([line.split() for line in re.findall(r"(?m)^\d+\t.*", printed)], float)
    right = problem.specs[0].measurement.evaluate(problem.model, problem.start[None], table[:, 1])
    assert len(table) >= 200 and np.median(abs(table[:, 4] / right.value[0] - 1)) < 0.03


def test_a_waveform_at_its_worst_time():
    netlist = "ring\nV1 in 0 PULSE(0 1 0 1u)\nR1 in a 10\nL1 a out 1m\nC1 out 0 1u\n.tran 1u 1m\n"
    specs = level(
        "voltage", "out", 'name = "ring"\nwindow = [5e-5, 3.333e-4]\nupper = 2\nlower = 0'
    )
    assert_corners_print_their_margins(
        loaded(netlist, specs, "[parameters]\nR1 = { tolerance = 1 }")
    )


def test_the_phase_margin_of_a_transimpedance_amplifier():
    result = assert_corners_print_their_margins(CASES / "verdicts" / "idle-part.toml")
    assert result.margins[0].worst == pytest.approx(28.35, abs=0.005)
