"""Loading a function from the user's file, here or on a worker that shares no disk."""

from __future__ import annotations

import atexit
import hashlib
import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from design.blas import restore_user_blas_threads
from design.model import ModelError
from tolerance.external.children import scratch_folder

_folders: list[str] = []  # that scripts have been loaded from, in this process
_copies = ExitStack()  # the folders of copied scripts, which last as long as this process
atexit.register(_copies.close)


@dataclass(frozen=True)
class PortableUserFunction:
    """A user's function as the text of its file, so that it can be sent to a worker."""

    path: str  # relative to the problem file, as are the keys of `files`
    name: str  # of the function
    text: str
    files: Mapping[str, bytes]  # this one, the modules beside it that it imports, and its data
    home: str  # the problem's folder on the driver's machine

    def load_function(self) -> Callable[..., Any]:
        """Run the file as a module and return the function, or raise ModelError."""
        file = self._folder_with_script_files() / self.path
        self._make_importable(file.parent)
        module = ModuleType(f"tolerance_model_{hashlib.sha256(bytes(file)).hexdigest()[:12]}")
        module.__file__ = str(file)
        sys.modules[module.__name__] = module
        try:
            with redirect_stdout(sys.stderr), restore_user_blas_threads():
                exec(compile(self.text, file, "exec"), vars(module))  # running it is the point
        except (Exception, SystemExit) as error:
            message = f"{self.path} raised {type(error).__name__}: {error} as it was loaded."
            if isinstance(error, FileNotFoundError | ImportError):
                message += " List the files that it needs in circuit.files."
            raise ModelError(message) from error
        function = getattr(module, self.name, None)
        if not callable(function):
            raise ModelError(f"{self.path} has no function {self.name!r}; set circuit.function")
        return function

    def _folder_with_script_files(self) -> Path:
        """Return a folder that holds the user's script and the files that it needs.

        That is the problem's folder if the files there are unchanged, and otherwise a temporary
        folder with the stored copies.
        """
        try:
            if all(Path(self.home, path).read_bytes() == data for path, data in self.files.items()):
                return Path(self.home)
        except OSError:
            pass
        root = _copies.enter_context(scratch_folder())
        # The copy lies deep enough for each path that starts with ".." to stay inside `root`.
        folder = root.joinpath(*["_"] * max(path.count("..") for path in self.files))
        folder.mkdir(parents=True, exist_ok=True)
        for path, data in self.files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(data)
        return folder

    def _make_importable(self, folder: Path) -> None:
        """Put `folder` first on sys.path, and unload other problems' modules of the same names."""
        for name in {Path(path).stem for path in self.files if path.endswith(".py")}:
            origin = getattr(sys.modules.get(name), "__file__", None)
            if origin and str(Path(origin).parent) in _folders:
                del sys.modules[name]
        _folders.append(str(folder))
        sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
