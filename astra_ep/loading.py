"""From a stored result back to a `Result`."""

import json
from pathlib import Path

from astra_ep.outputs.contents import NoResultError
from astra_ep.outputs.formats import format_of
from astra_ep.result import Result
from astra_ep.scans.messages import UnreadableError, reading
from astra_ep.volumes.stack_result import restored


def loaded(file: Path) -> Result:
    """Open a file of any release, in any format."""
    kind = format_of(file)
    with reading(file):
        file.stat()  # the libraries' own words for a missing file are obscure
        try:
            contents = kind.read(file)
        except (KeyError, json.JSONDecodeError):
            raise UnreadableError("it is no result of astra_ep; read_scan opens scans") from None
        except NoResultError as error:
            raise UnreadableError(error) from None
    return restored(contents)
