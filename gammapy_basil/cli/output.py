"""A folder of results that appears whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..utils.messages import listed


@contextmanager
def staged(folder: Path, names: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder, whose files move to ``folder`` if nothing goes wrong.

    ``names`` are the files that mark earlier results. None of the earlier ones remains, so that an
    old fit is never found beside new points. Other files in the folder are left alone.
    """
    _check_free(folder, names, overwrite)
    # On the same file system, where a move cannot run out of space.
    home = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not (home.is_dir() and os.access(home, os.W_OK | os.X_OK)):
        raise OSError(f"Cannot write to {folder}: {home} is not a writable folder. Choose another.")
    with tempfile.TemporaryDirectory(prefix=".basil-", dir=home) as temporary:
        scratch = Path(temporary)
        if "$" not in temporary:
            yield scratch
        else:  # Gammapy's writers would take that for a variable
            with tempfile.TemporaryDirectory() as elsewhere:
                yield Path(elsewhere)
                shutil.copytree(elsewhere, scratch, dirs_exist_ok=True)
        written = [path.relative_to(scratch) for path in scratch.rglob("*") if path.is_file()]
        _check_free(folder, [*names, *written], overwrite)
        for name in written:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for old in names:
            (folder / old).unlink(missing_ok=True)
        for name in written:
            (scratch / name).replace(folder / name)


def _check_free(folder: Path, names: Iterable[str | Path], overwrite: bool) -> None:
    paths = [folder / name for name in names]
    for path in paths:
        if path.is_dir() or path.parent.is_file():
            blocker = path if path.is_dir() else path.parent
            raise FileExistsError(f"{blocker} is in the way of the results. Move it.")
    taken = [path.relative_to(folder) for path in paths if path.exists()]
    if taken and not overwrite:
        raise FileExistsError(
            f"{folder.absolute() if folder == Path() else folder} holds earlier results "
            f"({listed(taken, 3)}). Pass --overwrite to replace them, or choose another --output."
        )
