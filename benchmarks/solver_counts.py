"""The table of evaluations in docs/solvers.md."""

import numpy as np

import design
from tests.design.solvers.counts import (
    PAPERS,
    TRANSFORMERS,
    count_until_reached,
    evaluations_to_reach,
)
from tests.design.solvers.problems import HARDER, PROBLEMS, slsqp


def main() -> None:
    for method, published in PAPERS.items():
        cells = [
            f"{evaluations_to_reach(problem, method)}" + (f" ({paper})" if paper else "")
            for problem, paper in zip(TRANSFORMERS, published, strict=True)
        ]
        print(f"| `{method}` | {' | '.join(cells)} |")
    cells = [
        str(count_until_reached(p, lambda fun, p=p: slsqp(fun, np.array(p.start, float))))
        for p in TRANSFORMERS
    ]
    print(f"| SciPy's SLSQP | {' | '.join(cells)} |")

    every = PROBLEMS[len(TRANSFORMERS) :] + HARDER
    ours = sum(design.minimax(p.fun, p.start, True, constraints=p.constraints).nfev for p in every)
    with np.errstate(all="ignore"):
        theirs = sum(slsqp(p.fun, np.array(p.start, float), None, p.constraints)[1] for p in every)
    print(f"{len(every)} other problems, to each solver's own stop: auto {ours}, SLSQP {theirs}")


if __name__ == "__main__":
    main()
