"""From a stored result back to a `Result`."""

import json
import os
from pathlib import Path
from typing import Any

from astra_ep.outputs.contents import NoResultError
from astra_ep.outputs.formats import format_of
from astra_ep.result import Result
from astra_ep.scans.messages import UnreadableError, reading
from astra_ep.volumes.stack_result import restored


def load(path: str | os.PathLike[str]) -> Result:
    """Open what `Result.save` or any release of the command has written."""
    kind = format_of(file := Path(path))
    with reading(file):
        file.stat()  # the libraries' own words for a missing file are obscure
        try:
            contents = kind.read(file)
        except (KeyError, json.JSONDecodeError):
            raise UnreadableError("it is no result of astra_ep; read_scan opens scans") from None
        except NoResultError as error:
            raise UnreadableError(error) from None
    return restored(contents)


def opened(reference: Any) -> Any:
    """Return the result in a file, or else what was given."""
    return load(reference) if isinstance(reference, (str, os.PathLike)) else reference
