"""A folder for each scan of a batch, and signs by which a rerun knows that files have changed."""

import glob
import hashlib
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

from .outputs import RESULT_FILES, UNFINISHED

_LONGEST = 60  # characters, which take up to 4 of a name's 255 bytes each
_DEVICES = r"con|prn|aux|nul|com\d|lpt\d"  # Windows has no folders of these names.
_SMALL = 2**22  # bytes; a file up to this size is known by its content, and so may be copied


def folder_names(sources: Sequence[Path], taken: Collection[str]) -> list[str]:
    """Each scan's own name, after as many of its parents' as tell it from the others.

    They differ from each other and from those `taken`, even on a disk that ignores case.
    """
    parts = [_parts(source.absolute()) for source in sources]
    depths = [1] * len(parts)
    while True:
        names = [_plain("-".join(own[-depth:])) for own, depth in zip(parts, depths, strict=True)]
        counts = Counter(name.casefold() for name in [*names, *taken])
        # Scans side by side, such as a.nx and a.h5, are not told apart by any parent.
        alike = [
            n
            for n, name in enumerate(names)
            if counts[name.casefold()] > 1 and depths[n] < 3 and parts.count(parts[n]) == 1
        ]
        if not alike:
            break
        depths = [depth + (n in alike) for n, depth in enumerate(depths)]
    used = {name.casefold() for name in (*taken, *RESULT_FILES, UNFINISHED)}
    for n, name in enumerate(names):
        numbered = (name if k == 1 else f"{name}-{k}" for k in range(1, len(used) + 2))
        names[n] = next(free for free in numbered if free.casefold() not in used)
        used.add(names[n].casefold())
    return names


def _parts(path: Path) -> list[str]:
    """A pattern such as scan/p*.tif is named after its folder."""
    if not path.exists() and glob.has_magic(path.name):
        path = path.parent
    path = path.resolve() if path.name == ".." else path
    return [*path.parts[1:-1], path.name if path.is_dir() else path.stem]


def _plain(name: str) -> str:
    name = re.sub(r"[^\w.+-]+", "_", name)[-_LONGEST:].strip("._-+") or "scan"
    return f"{name}_" if re.fullmatch(rf"({_DEVICES})(\..*)?", name, re.IGNORECASE) else name


def state_of(path: Path, output: Path) -> str | None:
    """A digest of a file, a folder or a pattern, without any results in it; None if it is gone."""
    path = Path(str(path).partition("::")[0])
    if path.is_dir():
        results = output.resolve()
        files = [file for file in path.resolve().rglob("*") if not file.is_relative_to(results)]
    else:
        files = [path] if path.exists() else [*map(Path, glob.glob(str(path)))]
    files = sorted(file for file in files if file.is_file() and not file.name.startswith("."))
    digest = hashlib.sha256()
    for file in files:
        status = file.stat()
        is_small = len(files) == 1 and status.st_size <= _SMALL
        facts = file.name, status.st_size, int(status.st_mtime)
        digest.update(file.read_bytes() if is_small else ascii(facts).encode())
    return digest.hexdigest()[:32] if files else None
