"""`use_cache`."""

import os
import pathlib
import sys
from typing import Literal

from jaxband._xla import programs
from jaxband._xla.folder import Folder
from jaxband._xla.store import Store


def _user_cache() -> pathlib.Path:
    """Where the system keeps a user's caches."""
    named = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME", "")
    if os.path.isabs(named):
        return pathlib.Path(named)
    return pathlib.Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def use_cache(path: str | os.PathLike[str] | Literal[False] | None = None) -> None:
    """Keep compiled programs on disk, so that later processes need not trace or compile them.

    Call it at the start of each process. It serves plain calls on one device. Calls under your own
    `jit`, `vmap` or `grad` are compiled as usual, and so are those that involve your own code, such
    as a subclass or a function for `flow`. No data are stored, and no setting of JAX's is changed.

    The folder holds at most 1 GB, and loses the programs that were used longest ago. You may delete
    it at any time. An entry that is damaged, or comes from other versions or another kind of
    machine, is ignored.

    Args:
        path: the folder, which is made if need be. None is `jaxband` in your cache folder, such as
            `~/.cache/jaxband`. False stops using the cache.

    Raises:
        ValueError: if the folder cannot be made, or if other users can write to it.

    Example:
        >>> import os, tempfile
        >>> normal = jb.GaussianMixture([1.0], [[0.0, 0.0]], [[[1.0, 0.0], [0.0, 1.0]]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jb.use_cache(folder)
        ...     height = normal.pdf([0.0, 0.0])
        ...     jb.use_cache(False)
        ...     print(len(os.listdir(folder)) > 0)
        True
    """
    if path is False:
        programs.keep_in(None)
        return
    if path is None:
        path = _user_cache() / "jaxband"
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"path={path!r} names no folder. Give one, or None for your cache folder.")
    programs.keep_in(Store(Folder(pathlib.Path(path).expanduser())))
