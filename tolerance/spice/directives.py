"""The directives and options that change a circuit, and those that are known not to."""

from __future__ import annotations

from collections.abc import Iterator

from tolerance.spice.cards import Card, NetlistWarningReporter, NetlistWord

SHUNTS = {"rshunt": "R", "cshunt": "C"}  # options that put a part from every node to the ground

_OPTIONS = (".option", ".options", ".opt")
# These are read elsewhere, or they ask for an analysis or its output.
_KNOWN_DIRECTIVES = (
    ".global", ".step", ".temp", ".control", ".title", ".end", ".backanno",
    ".ic", ".nodeset", ".csparam", ".ac", ".dc", ".op", ".tran", ".noise", ".tf", ".pz", ".sens",
    ".disto", ".sp", ".pss", ".four", ".fourier", ".fft", ".net", ".mc", ".wcase", ".print",
    ".plot", ".probe", ".probe64", ".save", ".meas", ".measure", ".width", ".wave", ".watch",
    ".savebias", ".loadbias", ".protect", ".unprotect", ".prot", ".unprot", ".graph",
    ".probe/csdf", ".stmlib", ".autoconverge",
)  # fmt: skip
# These are read elsewhere, steer the solver or its output, or apply only to nonlinear devices.
_HARMLESS_OPTIONS = (
    "temp", "tnom", "abstol", "reltol", "vntol", "chgtol", "trtol", "pivtol", "pivrel", "gmin",
    "gminsteps", "srcsteps", "itl1", "itl2", "itl3", "itl4", "itl5", "itl6", "method", "maxord",
    "xmu", "noopiter", "noopac", "keepopinfo", "klu", "sparse", "solver", "rsdiag", "maxstep",
    "ramptime", "autostop", "interp", "seed", "seedinfo", "acct", "noacct", "noinit", "list",
    "nomod", "nopage", "node", "opts", "warn", "maxwarns", "savecurrents", "numdgt", "measdgt",
    "plotwinsize", "filetype", "post", "probe", "ingold", "brief", "nomarch", "fastaccess",
    "meascplxfmt", "width", "limpts", "noecho", "nobias", "expand", "library", "stepgmin",
    "topologycheck", "badmos3", "trytocompact", "scale", "scalm", "defl", "defw", "defad", "defas",
    "wnflag", "advconv", "distribution", "appendwrite",
    "wr_singlescale", "wr_vecnames", "nomoremode", "units",
)  # fmt: skip


def options_in(card: Card) -> Iterator[tuple[NetlistWord, NetlistWord | None]]:
    """Yield the name and the value, if any, of each option on a card that sets options."""
    words = card[1:] if card[0].lowercase in _OPTIONS else []
    while words:
        has_value = len(words) > 2 and words[1].text == "="
        yield words[0], words[2] if has_value else None
        words = words[3 if has_value else 1 :]


def warn_of_unknown_directive(card: Card, warning_reporter: NetlistWarningReporter) -> None:
    """Warn if a SPICE directive or option is ignored here, and might change the circuit."""
    if card[0].lowercase not in (*_KNOWN_DIRECTIVES, *_OPTIONS):
        warning_reporter.warn(
            card[0], f"{card[0].text[:40]} is not read. Remove it if it changes no part."
        )
    for name, value in options_in(card):
        if name.lowercase not in _HARMLESS_OPTIONS and not (name.lowercase in SHUNTS and value):
            warning_reporter.warn(
                name,
                f"the option {name.text[:40]} is not read. If it changes the circuit, write its "
                "effect as parts; otherwise remove it.",
            )
