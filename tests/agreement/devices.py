"""Twenty circuits with devices, each over a wide range of load or supply.

A value in braces is a parameter. A specification is written with the ngspice expression that
gives the same number at the operating point.
"""

from typing import NamedTuple

MODELS = """
.model NPN NPN(IS=1e-14 BF=150 VAF=80 RB=10)
.model PNP PNP(IS=1e-14 BF=100 VAF=60 RB=10)
.model SIGNAL D(IS=2e-9 N=1.8 RS=0.5)
.model LED D(IS=1e-19 N=2 RS=5)
.model ZENER D(BV=5.6 IBV=5m RS=2)
.model NMOS NMOS(VTO=1.5 KP=0.05 LAMBDA=0.01)
.model PMOS PMOS(VTO=-1.5 KP=0.05 LAMBDA=0.01)
.model NJF NJF(VTO=-2 BETA=2m LAMBDA=0.01)
"""
OUTPUT = ("voltage", "out", "v(out)")
LOAD_POWER = ("power", "RL", "@rl[p]")


class DeviceCircuit(NamedTuple):
    cards: str  # parted by semicolons
    parts: dict  # each has a tolerance of 5%
    conditions: dict
    levels: list


def power(part):
    return "power", part, f"@{part.lower()}[p]"


CIRCUITS = {
    "zener-shunt": DeviceCircuit(
        "V1 in 0 {supply}; R1 in out {r1}; D1 0 out ZENER; RL out 0 {load}",
        {"r1": 220}, {"supply": (7, 24), "load": (1, 1e6)}, [OUTPUT, LOAD_POWER],
    ),
    "series-regulator": DeviceCircuit(
        "V1 in 0 {supply}; R1 in b {r1}; D1 0 b ZENER; R2 in c {r2}; Q1 c b out NPN;"
        "RL out 0 {load}",
        {"r1": 470, "r2": 10}, {"supply": (8, 18), "load": (0.1, 1e5)}, [power("Q1"), LOAD_POWER],
    ),
    "current-limiter": DeviceCircuit(
        "V1 in 0 {supply}; R1 in b {r1}; Q1 in b e NPN; R2 e out {r2}; Q2 b e out NPN;"
        "RL out 0 {load}",
        {"r1": 1e3, "r2": 6.8}, {"supply": (5, 28), "load": (0.1, 1e4)}, [LOAD_POWER, power("Q1")],
    ),
    "foldback": DeviceCircuit(
        "V1 in 0 {supply}; R1 in b 330; D1 0 b ZENER; Q1 in b e NPN; R2 e out {r2}; R3 e f {r3};"
        "R4 f 0 1k; Q2 b f out NPN; RL out 0 {load}",
        {"r2": 5, "r3": 180}, {"supply": (9, 15), "load": (0.05, 5e4)}, [power("Q1"), OUTPUT],
    ),
    "led-driver": DeviceCircuit(
        "V1 in 0 {supply}; R1 in b {r1}; D1 in a LED; RL a out {load}; Q1 out b e NPN;"
        "R2 e 0 {r2}; Q2 b e 0 NPN",
        {"r1": 4.7e3, "r2": 33}, {"supply": (4, 30), "load": (1, 1e5)}, [LOAD_POWER, power("Q1")],
    ),
    "current-mirror": DeviceCircuit(
        "V1 in 0 {supply}; R1 in b {r1}; Q1 b b 0 NPN; Q2 out b e NPN; R2 e 0 {r2};"
        "RL in out {load}",
        {"r1": 2.2e3, "r2": 47}, {"supply": (3, 24), "load": (10, 1e7)}, [LOAD_POWER, OUTPUT],
    ),
    "common-emitter-bias": DeviceCircuit(
        "V1 in 0 12; V2 d 0 {drive}; R1 d b {r1}; Q1 out b 0 NPN; RL in out {r2}",
        {"r1": 1e4, "r2": 100}, {"drive": (0.01, 30)}, [power("Q1"), OUTPUT],
    ),
    "low-side-switch": DeviceCircuit(
        "V1 in 0 24; V2 d 0 {drive}; R1 d g {r1}; R2 g 0 {r2}; M1 out g 0 0 NMOS;"
        "RL in out {load}",
        {"r1": 1e3, "r2": 1e4}, {"drive": (0, 15), "load": (20, 2e4)}, [LOAD_POWER, OUTPUT],
    ),
    "source-follower": DeviceCircuit(
        "V1 in 0 {supply}; R1 in g {r1}; R2 g 0 {r2}; M1 in g out out NMOS; RL out 0 {load}",
        {"r1": 1e4, "r2": 2.2e4}, {"supply": (5, 20), "load": (0.01, 1e4)}, [LOAD_POWER],
    ),
    "high-side-switch": DeviceCircuit(
        "V1 in 0 {supply}; R1 in g {r1}; R2 g 0 {r2}; M1 out g in in PMOS; RL out 0 {load}",
        {"r1": 1e4, "r2": 1e4}, {"supply": (6, 16), "load": (0.1, 1e5)}, [LOAD_POWER, OUTPUT],
    ),
    "jfet-current-source": DeviceCircuit(
        "V1 in 0 {supply}; J1 in out s NJF; R1 s out {r1}; RL out 0 {load}",
        {"r1": 220}, {"supply": (3, 30), "load": (10, 1e6)}, [LOAD_POWER, power("R1")],
    ),
    "diode-or": DeviceCircuit(
        "V1 a 0 {supply}; V2 b 0 9; R1 a c {r1}; R2 b d {r2}; D1 c out SIGNAL; D2 d out SIGNAL;"
        "RL out 0 {load}",
        {"r1": 2, "r2": 10}, {"supply": (0, 15), "load": (0.01, 1e4)}, [LOAD_POWER, power("R2")],
    ),
    "solar-cell": DeviceCircuit(
        "I1 0 a {light}; D1 a 0 SIGNAL; R1 a 0 {r1}; R2 a out {r2}; RL out 0 {load}",
        {"r1": 1e4, "r2": 1}, {"light": (1e-4, 0.1), "load": (0.01, 1e4)}, [LOAD_POWER],
    ),
    "differential-pair": DeviceCircuit(
        "V1 in 0 10; V2 n 0 -10; V3 d 0 {drive}; Q1 c d e NPN; Q2 out 0 e NPN; R1 e n {r1};"
        "R2 in c 6.8k; RL in out {r2}",
        {"r1": 4.7e3, "r2": 4.7e3}, {"drive": (-1, 2)}, [power("Q2"), OUTPUT],
    ),
    "cmos-inverter": DeviceCircuit(
        "V1 in 0 {supply}; V2 g 0 {drive}; R1 in s {r1}; M1 out g s s PMOS; M2 out g 0 0 NMOS;"
        "RL out 0 {r2}",
        {"r1": 10, "r2": 1e4}, {"supply": (4.5, 12), "drive": (0, 12)}, [power("R1")],
    ),
    "push-pull": DeviceCircuit(
        "V1 in 0 15; V2 n 0 -15; V3 d 0 {drive}; R1 d b {r1}; Q1 in b out NPN; Q2 n b out PNP;"
        "RL out 0 {r2}",
        {"r1": 100, "r2": 32}, {"drive": (-14, 14)}, [power("Q1"), power("Q2")],
    ),
    "darlington": DeviceCircuit(
        "V1 in 0 {supply}; R1 in b {r1}; Q1 out b m NPN; Q2 out m 0 NPN; R2 m 0 {r2};"
        "RL in out {load}",
        {"r1": 1e6, "r2": 1e5}, {"supply": (5, 24), "load": (0.1, 1e5)}, [LOAD_POWER, power("Q2")],
    ),
    "vbe-multiplier": DeviceCircuit(
        "V1 in 0 {supply}; RL in out {load}; R1 out b {r1}; R2 b 0 {r2}; Q1 out b 0 NPN",
        {"r1": 2.2e3, "r2": 1e3}, {"supply": (3, 30), "load": (100, 1e7)}, [OUTPUT, power("R1")],
    ),
    "shunt-regulator": DeviceCircuit(
        "V1 in 0 {supply}; R1 in out {r1}; D1 b out ZENER; R2 b 0 {r2}; Q1 out b 0 NPN;"
        "RL out 0 {load}",
        {"r1": 47, "r2": 1e3}, {"supply": (8, 20), "load": (0.1, 1e5)}, [LOAD_POWER, power("Q1")],
    ),
    "feedback-regulator": DeviceCircuit(
        "V1 in 0 {supply}; R1 in b {r1}; Q1 in b out NPN; Q2 b f z NPN; D1 0 z ZENER;"
        "R4 in z 2.2k; R2 out f {r2}; R3 f 0 10k; RL out 0 {load}",
        {"r1": 1.5e3, "r2": 4.7e3}, {"supply": (12, 24), "load": (0.5, 5e5)}, [LOAD_POWER, OUTPUT],
    ),
}  # fmt: skip
