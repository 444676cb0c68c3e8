"""Two workers against one process, on a problem whose every vertex is enumerated."""

import tempfile
from pathlib import Path

import tolerance
from tests.transformers import transformer


def main(folder: Path) -> None:
    (folder / "p.toml").write_text(transformer(13, loss=True))
    problem, seconds = tolerance.load_problem(folder / "p.toml"), {}
    for backend in ("serial", "process", "ray"):
        options = {"backend": backend, "workers": 2, "vertices": "all", "max_evaluations": 3}
        seconds[backend] = tolerance.center(problem, out=folder / backend, **options).seconds
        print(f"{backend}: {seconds[backend]:.1f} s, {seconds['serial'] / seconds[backend]:.2f}×")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
