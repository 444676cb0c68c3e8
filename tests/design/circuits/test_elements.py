"""Every element: against differences and conservation, and against scikit-rf or a closed form."""

import numpy as np
import pytest
import skrf
from skrf.media import Coaxial, DefinedGammaZ0, MLine, RectangularWaveguide

from design.circuits.cascade.elements import ELEMENTS
from design.circuits.cascade.model import Cascade, Element, TerminationImpedance
from design.model import Response
from design.symbolic.expressions import ParameterReference

F = np.array([8.3e9, 9.9e9, 10.1e9, 11.7e9])
BAND, W, C0 = skrf.Frequency.from_f(F, unit="Hz"), 2 * np.pi * F, 299792458
BY_UNIT = {"ohm": 60, "S": 0.02, "F": 3e-13, "H": 1e-9, "m": 4e-3, "Hz": 1e10, "s": 1e-10, "": 1.3}
BY_NAME = {
    "a": 0.023, "outer": 9e-3, "inner2": 2e-3, "b2": 7e-3, "z_odd": 30, "cutoff": 6e9, "q": 40,
    "bandwidth": 2e9, "loss": 0.4, "permittivity": 2.2, "height": 1.5e-3,
}  # fmt: skip
COUPLINGS = {"m12": 0.9, "m23": 0.7, "m13": -0.2, "m22": 0.1}


def values_for(kind, lossy=True):
    skipped = kind.one_of[:-1] + (() if lossy else ("loss",))
    values = {
        field.name: BY_NAME.get(field.name) or BY_UNIT[field.unit]
        for field in kind.fields
        if field.name not in skipped and (lossy or field.default != np.inf)
    }
    return values | (COUPLINGS if kind.couplings else {})


def s_of(kind, connect=None, **fields):
    return Cascade(0, (Element(kind, fields, connect),), 50, 50, 1e10).s_parameters(np.empty(0), F)[
        0
    ]


@pytest.mark.parametrize("connect", ["series", "shunt"])
@pytest.mark.parametrize("kind", ELEMENTS.values(), ids=ELEMENTS)
def test_derivatives_equal_differences(kind, connect):
    values = values_for(kind)
    element = Element(
        kind.name, {name: ParameterReference(i) for i, name in enumerate(values)}, connect
    )
    line = Element("line", {"z0": 35, "degrees": 50})
    model = Cascade(
        len(values),
        (element, line),
        TerminationImpedance(40, 15),
        TerminationImpedance(70, -20),
        1e10,
    )
    x, h = np.array([list(values.values())], dtype=float), 1e-6
    for response in model.responses:
        value, by_frequency, by_parameter = model.evaluate(response, x, F, "all")
        close = {"rel": 1e-5, "abs": 1e-6 * np.abs(value).max()}
        up, down = (model.evaluate(response, x, F * (1 + s)).value for s in (h, -h))
        assert by_frequency * F == pytest.approx((up - down) / (2 * h), **close)
        up, down = (
            model.evaluate(response, x * (1 + s * np.eye(x.size)), F).value for s in (h, -h)
        )
        assert (by_parameter[0] * x).T == pytest.approx((up - down) / (2 * h), **close)


@pytest.mark.parametrize("kind", ELEMENTS.values(), ids=ELEMENTS)
def test_energy_and_reciprocity(kind):
    lossy, ideal = (s_of(kind.name, "series", **values_for(kind, side)) for side in (True, False))
    assert np.linalg.svd(lossy, compute_uv=False).max() <= 1 + 1e-12
    if kind.name not in ("resistor", "resonator", "antiresonator", "rc_line"):
        assert np.linalg.svd(ideal, compute_uv=False) == pytest.approx(1)
    if kind.name != "delay_level":
        sign = -1 if kind.name == "gyrator" else 1
        assert lossy[:, 0, 1] == pytest.approx(sign * lossy[:, 1, 0])


def line_of(gamma, z0, length):
    return DefinedGammaZ0(BAND, z0_port=50, z0=z0, gamma=gamma).line(length, "m").s


def from_z(z11, z12, z22):
    return skrf.network.z2s(np.array([[z11, z12], [z12, z22]]).transpose(2, 0, 1), 50)


def test_lines_equal_scikit_rf():
    lossy = s_of("line", z0=60, length=0.01, permittivity=4, loss=1.5)
    assert lossy == pytest.approx(line_of(1.5 / 8.685889638 / 0.01 + 2j * W / C0, 60, 0.01))
    coax = (
        Coaxial(BAND, Dint=2e-3, Dout=7e-3, epsilon_r=2.1, sigma=1e30, z0_port=50).line(0.02, "m").s
    )
    ours = s_of("coax", inner=2e-3, outer=7e-3, permittivity=2.1, length=0.02)
    assert ours == pytest.approx(coax, abs=1e-6)
    guide = RectangularWaveguide(BAND, a=0.016, b=0.008, rho=None)  # cut off at the first frequency
    ours = s_of("waveguide", a=0.016, b=0.008, length=0.01)
    z0, gamma = 1j * W * 4e-7 * np.pi / guide.gamma, guide.gamma * 0.01
    assert ours == pytest.approx(from_z(*(z0 / f(gamma) for f in (np.tanh, np.sinh, np.tanh))))
    theta = np.sqrt(1j * W * 80 * 1e-12)
    rc = from_z(*(80 / theta / f(theta) for f in (np.tanh, np.sinh, np.tanh)))
    assert s_of("rc_line", resistance=80, capacitance=1e-12) == pytest.approx(rc)


@pytest.mark.parametrize("width", [2e-4, 3e-3, 2e-2])
def test_microstrip_equals_scikit_rf(width):
    strip = MLine(
        BAND, z0_port=50, w=width, h=1.6e-3, t=None, ep_r=4.4, tand=0, rho=0, rough=0,
        disp="none", diel="frequencyinvariant",
    )  # fmt: skip
    ours = s_of("microstrip", width=width, height=1.6e-3, permittivity=4.4, length=0.01)
    assert ours == pytest.approx(strip.line(0.01, "m").s, abs=1e-5)


def test_closed_forms():
    t = np.pi / 2 * F / 1e10
    coupled = from_z(-50j / np.tan(t), -20j / np.sin(t), -50j / np.tan(t))
    assert s_of("coupled_lines", z_even=70, z_odd=30, quarter_waves=1) == pytest.approx(coupled)
    z = W * 1e-9 * (1j + 1 / 30)
    assert s_of("inductor", "series", value=1e-9, q=30)[:, 0, 0] == pytest.approx(z / (z + 100))
    assert s_of("transformer", ratio=2)[:, 0, 0] == pytest.approx(0.6)
    assert s_of("inverter", z0=100)[:, 0, 0] == pytest.approx(0.6)
    richards, zero = 1j * np.tan(t), 0.8 + 1.1j
    all_pass = np.prod([(z - richards) / (z + richards) for z in (zero, zero.conjugate())], axis=0)
    section = s_of("d_section", sigma=0.8, omega=1.1, frequency=1e10, z0=50)
    assert section[:, 1, 0] == pytest.approx(all_pass)


def test_steps_have_the_capacitance_of_plates_whose_gap_halves():
    fringe = (2.5 * np.log(3) - 2 * np.log(8 / 3)) / np.pi  # per unit width, in units of ε
    s11 = s_of("coax_step", inner1=8e-3, inner2=9e-3, outer=1e-2)[:, 0, 0]
    assert -s11 / (1 + s11) / 25 == pytest.approx(1j * W * 8.854188e-12 * np.pi * 1e-2 * fringe)
    beta = np.sqrt((W / C0) ** 2 - (np.pi / 0.023) ** 2)
    s11 = s_of("waveguide_step", a=0.023, b1=0.01, b2=0.005)[:, 0, 0]
    z0 = 2 * 0.01 / 0.023 * W * 4e-7 * np.pi / beta
    assert -s11 / (1 + s11) / 25 * z0 == pytest.approx(0.5j * 0.01 * beta * fringe)


def test_a_cavity_filter_equals_its_solved_loop_equations():
    M = np.array([[0, 0.9, -0.2], [0.9, 0.1, 0.7], [-0.2, 0.7, 0]])
    s = 10 * (F / 1e10 - 1e10 / F)
    Z = 1j * (s[:, None, None] * np.eye(3) + M) + np.diag([1.1**2, 0, 0.9**2]) + np.eye(3) / 50
    current = np.linalg.inv(Z)[:, :, 0]
    ours = s_of(
        "cavity_filter", frequency=1e10, bandwidth=1e9, q=500, n1=1.1, n2=0.9, z0=50, **COUPLINGS
    )
    assert ours[:, 0, 0] == pytest.approx(1 - 2 * 1.1**2 * current[:, 0])
    assert ours[:, 1, 0] == pytest.approx(2 * 1.1 * 0.9 * current[:, 2])


def test_power_waves_phase_and_delay():
    at = np.empty((1, 0)), F
    ends = Cascade(0, (), TerminationImpedance(30, 40), TerminationImpedance(-20, 10))
    assert ends.evaluate(Response("reflection"), *at).value == pytest.approx(
        abs((-50 + 50j) / (10 + 50j))
    )
    line = Cascade(0, (Element("line", {"z0": 50, "length": 0.01}),), 50, 50)
    assert line.evaluate(Response("group_delay"), *at).value == pytest.approx(0.01 / C0, abs=1e-20)
    assert line.evaluate(Response("phase"), *at).value[0] == pytest.approx(
        -np.degrees(W * 0.01 / C0)
    )
