"""The names of the files in a run's folder, and of its copies of the problem's files."""

import hashlib
import posixpath
from collections.abc import Collection

MANIFEST = "manifest.json"
PROBLEM = "problem.toml"
DESIGN = "design.toml"
MARGINS = "margins"
STRESS = "stress"
CENTERED = "centered"  # the folder of a netlist or template with the final values
CORNERS = "corners"  # netlists of limiting outcomes; envelopes over time
WAVEFORMS = "waveforms"
TRANSFER_CURVES = "transfer_curves"
OUTCOMES = "outcomes"
PLAIN_OUTCOMES = "plain_outcomes"  # those without weights, beside the ones of importance sampling
ENVELOPES = "envelopes"
PROOF = "proof"
REPORT = "report.html"
STUDY = "study.zip"  # what a study's folder has in place of a manifest
BOARD = "board.zip"  # likewise for a board

# What a run's folder holds besides the files of its problem.
_RESERVED = {
    "manifest.json", "problem.toml", "design.toml", "report.html", "iterations", "parameters",
    "frequencies", "worst_cases", "gradients", "outcomes", "calls", "centered", "envelopes",
    "proof", "margins", "corners", "waveforms", "budget", "plain_outcomes", "stress",
}  # fmt: skip


# These were not always reserved, so an older run may keep a problem's file under one of them.
LATER_RESERVED = (
    "envelopes",
    "proof",
    "margins",
    "corners",
    "waveforms",
    "budget",
    "plain_outcomes",
    "stress",
)


def input_copy_path_in_run_folder(path: str, unreserved_names: Collection[str] = ()) -> str:
    """Return the relative path at which a run's folder keeps its copy of an input file.

    That is `path` itself, unless it leads outside the folder or starts with a name that is reserved
    for results. The names in `unreserved_names` do not count as reserved.
    """
    path = posixpath.normpath(path.replace("\\", "/"))
    first = path.partition("/")[0]
    taken = first.lower() in _RESERVED and first.lower() not in unreserved_names
    if first and not first.startswith(".") and ":" not in first and not taken:
        return path
    return f"files/{hashlib.sha256(path.encode()).hexdigest()[:12]}/{posixpath.basename(path)}"
