"""SAS, SPSS and Stata files."""

import numpy as np

from evalqc.errors import InputError
from evalqc.extract.formats.table import Request, Table
from evalqc.extract.native.isolation import isolated
from evalqc.extract.values import cells

KINDS = {"sas7bdat": "a SAS data set", "xport": "a SAS transport file", "sav": "an SPSS file", "dta": "a Stata file"}
_TRANSPORT_RECORD_BYTES = 80


def read_statistical(request: Request, kind: str) -> Table:
    from evalqc.extract.native.statistical import read_dataset

    # A transport file has no row count, so a cut one would read as a shorter one.
    if kind == "xport" and request.path.stat().st_size % _TRANSPORT_RECORD_BYTES:
        raise InputError(f"{request.name} is cut short. Export or copy it again.")
    arguments = (request.path, kind, request.options.encoding, request.wanted, request.name)
    header, variables, guessed = isolated(read_dataset, *arguments, file=request.name, kind=KINDS[kind])
    rows = max((len(variable.codes) for variable in variables.values()), default=0)
    table = Table(
        columns={name: cells.from_texts(variable.texts)[variable.codes] for name, variable in variables.items()},
        row_numbers=np.arange(1, rows + 1),
        header=header,
        labels={name: variable.labels for name, variable in variables.items()},
        text_columns=[name for name, variable in variables.items() if variable.is_text],
        missing_codes={name: variable.missing for name, variable in variables.items()},
    )
    if guessed:
        table.notes.append(f"{request.name} was read as {guessed}; `encoding` under {request.section} sets another.")
    return table
