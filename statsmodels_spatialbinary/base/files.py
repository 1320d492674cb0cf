"""Write saved results so that a failure costs nothing that was saved before."""

import os
import pickle
import shutil
import uuid
import warnings
from pathlib import Path
from typing import Any


def _checked_bytes(value: object) -> bytes:
    """Return a pickle that has been opened once."""
    content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    try:
        with warnings.catch_warnings():  # they belong to whoever opens the file
            warnings.simplefilter("ignore")
            pickle.loads(content)
    except Exception as error:
        raise pickle.PicklingError(
            f"These results could not be opened again, so nothing is written: {error}. "
            "Give the data plain labels, as with reset_index, and fit again."
        ) from error
    return content


def save(value: object, target: Any) -> None:
    """Pickle to a path, which changes only once all is written, or to an open file."""
    content = _checked_bytes(value)
    if hasattr(target, "write"):
        target.write(content)
        return
    local = isinstance(target, str | Path) or not hasattr(target, "open")
    path = Path(target).resolve() if local else target
    if not local or (path.exists() and not path.is_file()):  # such as a pipe
        with path.open("wb") as file:
            file.write(content)
        return
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
