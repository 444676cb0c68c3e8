"""Continuing a stored run.

The job is started again from the top, and is handed the stored searches in place of new ones for
as long as they last. Everything else is deterministic, so it arrives in the very state that the
driver was in, whatever the method.
"""

from __future__ import annotations

import os
from dataclasses import fields

from tolerance.centering.commands import run as run_job
from tolerance.centering.session import working
from tolerance.centering.settings import Place, Progress, Settings
from tolerance.problems.source import Function
from tolerance.results import Result
from tolerance.runs.folder import Folder
from tolerance.runs.lease import lease
from tolerance.runs.reading import Run
from tolerance.runs.tables import stored_steps
from tolerance.runs.writing import continued_run


def resume(
    run: str | os.PathLike[str],
    *,
    backend: str = "auto",
    workers: int | None = None,
    address: str | None = None,
    progress: Progress | None = None,
    function: Function | None = None,
) -> Result:
    """Take a run on to the result that it would have reached. A finished run is left as it is.

    `function` is the one that was passed to `load_problem`, if any.
    """
    place, folder = Place(backend, workers, address, progress=progress), Folder.at(run)
    if finished := Run(folder).result:
        return finished
    with lease(folder):
        stored = Run(folder, function)
        if stored.result:
            return stored.result
        problem, manifest = stored.problem, stored.manifest
        settings = Settings(
            **{f.name: manifest[f.name] for f in fields(Settings) if f.name in manifest}
        )
        steps = list(stored_steps(problem, stored))
        with (
            continued_run(folder, problem, manifest, len(steps)) as writer,
            working(problem, settings, place, writer) as session,
        ):
            session.replay(steps)
            return run_job(session)
