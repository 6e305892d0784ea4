"""Write a file so that it is either whole or absent, whenever the program stops.

The data go to a temporary file in the same folder, which gets its real name only once it is
complete and on the disk.
"""

import os
import uuid
from pathlib import Path

TEMPORARY = ".ctjax-tmp-"


def write_atomically(path: Path, data: bytes, *, replace: bool = True) -> None:
    """Put `data` at `path`. With `replace=False`, a file that is already there stays."""
    temporary = path.with_name(TEMPORARY + uuid.uuid4().hex)
    try:
        with open(temporary, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if replace:
            os.replace(temporary, path)
            return
        try:
            os.link(temporary, path)  # Of several writers at once, exactly one succeeds.
        except OSError:
            if not path.exists():  # This file system has no hard links.
                os.replace(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
