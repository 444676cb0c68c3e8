"""No outcome exceeds a bound. The errors come from the models, which share no solver with it."""

import itertools
import os
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

import tolerance
from cluster import Backend
from design.circuits.enclosures import cells, enclosure, expansions
from tests.random_circuits import random_problem
from tolerance.worstcase.box import boxes_for_spec_limits
from tolerance.worstcase.cases import WorstCaseTable
from tolerance.worstcase.methods import WorstCaseSearcher
from tolerance.worstcase.proof.obligations import proof_obligations_for_limit
from tolerance.worstcase.proof.prover import Prover, evaluate_single_case

SEEDS = range(int(os.environ.get("PROOF_CIRCUITS", "30")))
ROUNDING = 1e-9  # of the models' own evaluation


def nominal_cases(problem):
    """All that a search with no eyes would know: the middle of the box at one frequency."""
    return WorstCaseTable.concatenate(
        [
            evaluate_single_case(
                box, np.zeros(len(problem.start)), box.limit.spec.domain.sample_frequencies(2)[0]
            )
            for box in boxes_for_spec_limits(problem, problem.start)
        ]
    )


def brute_force(box, rng):
    """The largest error of every vertex, of random outcomes, and of climbs from the best."""
    n, domain = len(box.varying_parameter_indices), box.limit.spec.domain
    offsets = np.zeros((2**n + 200, len(box.nominal)))
    offsets[:, box.varying_parameter_indices] = [
        *itertools.product((-1, 1), repeat=n),
        *rng.uniform(-1, 1, (200, n)),
    ]
    grid = domain.sample_frequencies(150, box.kink_frequencies)
    errors = box.limit.evaluate_weighted_violations(
        box.model, box.values_at_offsets(offsets), grid
    ).value
    worst = errors.max()
    for row in np.argsort(-errors.max(axis=1))[:2]:
        at = grid[errors[row].argmax()]
        low, high = np.divide(domain.continuous_range, at) if domain.continuous_range else (1, 1)

        def falling(x, at=at):
            error, by_frequency, by_parameter = box.errors_and_derivatives(
                x[None, :-1], x[-1:] * at
            )
            return -error[0], -np.append(box.gradient_by_offset(by_parameter[0]), by_frequency * at)

        bounds = [(-1.0 * s, 1.0 * s) for s in box.varying_parameter_mask] + [(low, high)]
        start = np.append(offsets[row], 1)
        climb = minimize(falling, start, jac=True, bounds=bounds, options={"maxfun": 30})
        worst = max(worst, -climb.fun)
    return worst


def proof_against_brute_force(seed):
    """Return how far each limit's worst known outcome exceeds its bound, and the prover."""
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    prover = Prover(problem, problem.start, nominal_cases(problem), None, 6000)
    for _ in prover.run_rounds(Backend(problem)):
        pass
    none = WorstCaseTable.empty(len(problem.start))
    searched = (
        WorstCaseSearcher(Backend(problem))
        .search_spec_limits(problem, problem.start, none, none.key, "thorough")
        .cases
    )
    excesses = []
    for box, subject in zip(
        boxes_for_spec_limits(problem, problem.start), prover.limits, strict=True
    ):
        assert subject.obligations, subject.reason
        own = searched.error[searched.worst_case_index_of_limit(box.index)]
        worst = max(brute_force(box, rng), own, subject.worst)
        excesses.append((worst - subject.largest_subbox_bound) / (1 + abs(worst)))
    return excesses, prover


def test_no_outcome_exceeds_the_bound_and_most_proofs_close():
    closed = 0
    for seed in SEEDS:
        excesses, prover = proof_against_brute_force(seed)
        assert max(excesses) < ROUNDING, seed
        closed += prover.are_bounds_tight_enough
    assert closed > 0.7 * len(SEEDS)


def random_cells(obligation, rng, count):
    """Cells of every size, in which some variables have no width."""
    roots = obligation.roots[rng.integers(len(obligation.roots), size=count)]
    shape = roots[:, 0].shape
    share = 10 ** (rng.uniform(-2, 0.3, (count, 1)) + rng.uniform(-1, 0, shape))
    share = share.clip(max=1) * (rng.random(shape) < rng.uniform(0.2, 1.3, (count, 1)))
    start = rng.random(shape) * (1 - share)
    ends = roots[:, :1] + np.diff(roots, axis=1) * np.stack([start, start + share], axis=1)
    return ends.clip(roots[:, :1], roots[:, 1:])


def cells_against_samples(seed, count=40):
    """Return the largest excess over a cell's bound, the largest loss by moving to the face that
    it is cut down to, and how many cells had a bound that was near their samples.
    """
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    excess, loss, near = -np.inf, -np.inf, 0
    for box in boxes_for_spec_limits(problem, problem.start):
        for obligation in proof_obligations_for_limit(problem.model, box, box.limit):

            def errors(points, box=box, patch=obligation.patch):
                flat = points.reshape(-1, points.shape[-1])
                offsets = np.zeros((len(flat), len(box.nominal)))
                offsets[:, patch.parameters] = flat[:, :-1]
                if box.temperature is not None:
                    own = offsets[:, box.temperature]
                    offsets[:, box.temperature] = np.interp(own, (-1, 1), patch.temperatures)
                return box.errors(offsets, flat[:, -1]).reshape(points.shape[:2])

            given = random_cells(obligation, rng, count)
            bounded = obligation.enclosure.bound_violations(given)
            shares = rng.random((count, 60, given.shape[2]))
            shares[:, 20:] = shares[:, 20:].round()
            points = given[:, :1] + np.diff(given, axis=1) * shares
            points[:, 0] = bounded.points
            sampled = errors(points)
            worst, size = sampled.max(axis=1), 1 + np.abs(sampled).max(axis=1)
            on_face = errors(points.clip(bounded.cells[:, :1], bounded.cells[:, 1:]))
            excess = max(excess, ((worst - bounded.bounds) / size).max())
            loss = max(loss, ((sampled - on_face).max(axis=1) / size).max())
            near += (bounded.bounds - worst < 0.1 * np.ptp(sampled, axis=1)).sum()
    return excess, loss, near


def test_no_sample_exceeds_the_bound_of_its_own_cell():
    excess, loss, near = np.array([cells_against_samples(seed) for seed in SEEDS]).T
    assert excess.max() < ROUNDING, excess.argmax()
    assert loss.max() < ROUNDING, loss.argmax()
    assert near.mean() > 20


@pytest.fixture
def no_remainder(monkeypatch):
    """Run the outer kernels as plain Python, in which their models can lose the remainder."""

    def compose(series, changes):
        model = expansions.series_to_taylor_model(series, changes)
        return model._replace(rest=0.0, slope_rest=0 * model.slope_rest)

    monkeypatch.setattr(
        enclosure, "bound_violation_in_subboxes", cells.bound_violation_in_subboxes.py_func
    )
    monkeypatch.setattr(cells, "_bound_response_error", cells._bound_response_error.py_func)
    monkeypatch.setattr(cells, "series_to_taylor_model", compose)


def test_both_checks_fail_without_the_remainder(no_remainder):
    assert any(cells_against_samples(seed)[0] > 1000 * ROUNDING for seed in SEEDS)
    assert any(max(proof_against_brute_force(seed)[0]) > 1000 * ROUNDING for seed in SEEDS)


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_allows_for_rounding_in_ill_conditioned_equations(seed):
    """A milliohm between two gigohms loses twelve digits. The exact ratio is a fraction."""
    rng = np.random.default_rng(seed)
    top, wire, bottom = (rng.uniform(1, 2, 3) * [1e9, 1e-3, 1e9]).tolist()
    cards = f"R1 in a {top!r}\nR2 a out {wire!r}\nR3 out 0 {bottom!r}\n"
    Path("divider.cir").write_text("divider\nV1 in 0 AC 1\n" + cards)
    problem = tolerance.Problem.from_dict(
        {
            "circuit": {"kind": "spice", "file": "divider.cir", "output": "out"},
            "specs": [{"response": "gain", "frequencies": [1], "upper": 0, "lower": -20}],
        }
    )
    ohms = [1 / Fraction(1 / r) for r in (top, wire, bottom)]
    gain = 20 * np.log10(float(ohms[2] / sum(ohms)))
    for box in boxes_for_spec_limits(problem, problem.start):
        [obligation] = proof_obligations_for_limit(problem.model, box, box.limit)
        exact = box.limit.signed_error_weight * (gain - box.limit.level)
        assert (
            exact <= obligation.enclosure.bound_violations(obligation.roots).bounds[0] < exact + 1
        )


def test_the_circuits_reach_every_reading_and_the_characteristic_function():
    kinds = set()
    for problem in map(random_problem, SEEDS):
        for box in boxes_for_spec_limits(problem, problem.start):
            function = proof_obligations_for_limit(problem.model, box, box.limit)[
                0
            ].enclosure.function
            kinds |= {function.readout, (type(problem.model).__name__, function.characteristic)}
    assert kinds >= {0, 1, 2, 3, 4, ("Cascade", 1), ("Cascade", -1)}


@pytest.mark.parametrize("driven", [1, 2])
@pytest.mark.parametrize(
    ("middle", "lossless"), [("L2 b out 2u\nK1 L1 L2 0.3", True), ("R2 b out 1", False)]
)
def test_only_a_lossless_netlist_is_bounded_by_its_characteristic_function(
    driven, middle, lossless
):
    cards = f"V1 in 0 AC 1\nRS in a 50\nL1 a b 1u\nC1 b 0 300p\n{middle}\nRL out 0 120\n"
    Path("two.cir").write_text("two-port\n" + cards)
    circuit = {"kind": "spice", "file": "two.cir", "ports": ["RS", "RL"]}
    specs = [
        {"response": name, "band": [1e6, 9e6], "input": driven, "upper": 1}
        for name in ("reflection", "insertion_loss")
    ]
    problem = tolerance.Problem.from_dict({"circuit": circuit, "specs": specs})
    prover = Prover(problem, problem.start, nominal_cases(problem), 1e-6, None)
    for _ in prover.run_rounds(Backend(problem)):
        pass
    for box, subject in zip(
        boxes_for_spec_limits(problem, problem.start), prover.limits, strict=True
    ):
        assert bool(subject.obligations[0].enclosure.function.characteristic) == lossless
        assert 0 <= subject.largest_subbox_bound - brute_force(box, np.random.default_rng(0)) < 2e-6
