"""The public functions of the report: its figures, and the file that holds it."""

from __future__ import annotations

import os
from pathlib import Path

from matplotlib.figure import Figure

from tolerance.errors import InputError
from tolerance.formats.paths import REPORT
from tolerance.reports.contents import ReportContents
from tolerance.reports.rendering import MARK, render_run_report_html
from tolerance.results.difference import Difference
from tolerance.results.result import Result
from tolerance.runs.board import is_board_folder
from tolerance.runs.differences import RunOrBoard, diff, folder_of_run_or_board
from tolerance.runs.folder import Folder
from tolerance.runs.reader import Location, Run, load_run

_MARK_WITHIN = 1000  # bytes from the start of a page


def figures(run: Location | Run | Result) -> dict[str, Figure]:
    """Draw the plots of a finished run's report.

    Args:
        run: The run's folder, its Run or its Result.

    Returns:
        Matplotlib figures by name. Those that apply are there: "numbers", "response", "loops",
        "bands", "waveforms", "thresholds", "smith", "poles", "convergence", "frequencies",
        "limiting_cases", "sensitivities", "yield", "quantiles" and "drivers".

    Example:
        >>> plots = tolerance.figures(tolerance.check("configs/transformer3.toml"))
        >>> plots["response"].savefig("response.png")
    """
    return ReportContents(_as_run(run)).draw_figures()


def report(
    run: RunOrBoard, out: str | os.PathLike[str] | None = None, *, since: RunOrBoard | None = None
) -> str:
    """Write a finished run or board as one HTML page that needs no network, or as a workbook.

    Args:
        run: The folder of the run or the board, its Run, or its result.
        out: The page's file or folder; by default report.html in the run's folder. A file that
            ends in .xlsx gets the tables as a workbook.
        since: An earlier run or board. The report then says what has changed.

    Returns:
        The file's path.

    Example:
        >>> tolerance.report(tolerance.check("configs/transformer3.toml", out="checked"))
        'checked/report.html'
    """
    folder = folder_of_run_or_board(run)
    name = REPORT
    if out is not None:
        target = Path(out) / REPORT if Path(out).is_dir() else Path(out)
        folder = Folder.from_path_or_uri(target.parent)
        name = target.name
    place = (folder / name).location
    as_workbook = name.lower().endswith(".xlsx")
    changes = None if since is None else diff(since, run)
    try:
        if (folder / name).is_file() and not _is_our_own_report_file(
            folder.read(name), as_workbook
        ):
            raise InputError(f"{place}: is not a report, so it is kept; give --out another name")
        folder.write(name, _render_report_bytes(run, changes, as_workbook))
    except OSError as error:
        raise InputError(f"{place}: {error.strerror or error}; give --out another place") from None
    return place


def _is_our_own_report_file(data: bytes, as_workbook: bool) -> bool:
    if as_workbook:
        from tolerance.reports.workbook import is_unedited_report_workbook

        return is_unedited_report_workbook(data)
    return MARK.encode() in data[:_MARK_WITHIN]


def _render_report_bytes(run: RunOrBoard, changes: Difference | None, as_workbook: bool) -> bytes:
    folder = folder_of_run_or_board(run)
    if not (as_workbook or is_board_folder(folder)):
        stored = run if isinstance(run, Run) else Run(folder)
        return render_run_report_html(ReportContents(stored), changes).encode()
    from tolerance.reports.board import BoardReport

    document = BoardReport.read(folder, changes)
    return document.render_xlsx() if as_workbook else document.render_html().encode()


def _as_run(run: Location | Run | Result) -> Run:
    if isinstance(run, Run):
        return run
    return load_run(run.run if isinstance(run, Result) else run)
