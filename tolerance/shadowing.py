"""The check that no file of a user's hides one of the packages that this one imports."""

from importlib.util import find_spec
from pathlib import Path


def require_packages_not_shadowed() -> None:
    """Raise ImportError if a user's `design.py` or `cluster.py` hides our own package."""
    for package in ("design", "cluster"):
        spec = find_spec(package)
        if spec is None or spec.origin is None:
            continue
        imported = Path(spec.origin)
        if not imported.with_name("py.typed").is_file() or imported.parent.name != package:
            raise ImportError(
                f"{imported} hides the package '{package}' that tolerance-design needs, so give "
                "it another name."
            )
