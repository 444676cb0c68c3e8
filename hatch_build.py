"""The step of an install that compiles the kernels, so that the first job does not wait for that.

numba brings its own compiler, so no C compiler is needed. The wheel stays valid everywhere: where
its machine code does not fit, or this step has failed, the kernels are compiled on first use.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# The jobs that compile the kernels import none of these, and they are slow to install.
_UNUSED = {"jinja2", "matplotlib", "pandas", "ray", "rich", "scikit-rf"}
_IS_WANTED = os.environ.get("TOLERANCE_PRECOMPILE") != "0"


class KernelBuildHook(BuildHookInterface):
    """Runs `tolerance.precompile`, and packs what that has compiled into the wheel."""

    def dependencies(self) -> list[str]:
        """Return the packages that must be present while the wheel is built."""
        required = self.metadata.core.dependencies if _IS_WANTED else []
        return [line for line in required if re.split(r"[^\w-]", line)[0] not in _UNUSED]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Compile the kernels. Those of an editable install stay in the cache beside its source."""
        self._scratch = tempfile.TemporaryDirectory()
        if not _IS_WANTED:
            return
        kernels = Path(self._scratch.name, "kernels")
        command = [sys.executable, "-m", "tolerance.precompile", str(kernels)]
        if subprocess.run(command, cwd=self.root, check=False).returncode:
            self.app.display_warning("The kernels could not be compiled now. The first job will.")
        elif version != "editable":
            build_data["force_include"][str(kernels)] = "design/compiled/prebuilt"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        """Remove the copies of the kernels."""
        self._scratch.cleanup()
