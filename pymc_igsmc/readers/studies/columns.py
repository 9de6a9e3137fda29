"""The standard columns, and what else people call them."""

import difflib
from collections.abc import Mapping, Sequence

# Each one's spellings in order of preference: NONMEM's own, then those of Monolix and nlmixr.
SPELLINGS = {
    "ID": ("ID", "SUBJECT", "SUBJ", "SUBJID", "USUBJID"),
    "TIME": ("TIME", "T"),
    "DV": ("DV", "Y", "OBSERVATION", "OBS", "CONC"),
    "AMT": ("AMT", "AMOUNT", "DOSE"),
    "EVID": ("EVID", "EVENTID"),
    "MDV": ("MDV",),
    "CMT": ("CMT", "ADM", "ADMID"),
    "RATE": ("RATE",),
    "DUR": ("DUR", "TINF"),
    "II": ("II", "TAU"),
    "ADDL": ("ADDL",),
    "SS": ("SS",),
    "DVID": ("DVID", "YTYPE", "OBSID", "ITYPE"),
    "CENS": ("CENS", "BLQ", "BQL", "CENSORED", "CENSORING"),
    "LIMIT": ("LIMIT",),
}


def key(name: str) -> str:
    return name.strip().lstrip("#@").upper().replace("_", "").replace(" ", "")


def standard_columns(header: Sequence[str], given: Mapping[str, str | None]) -> dict[str, int]:
    """The place of each standard column that a header has. ``given`` overrides the spellings."""
    keys = list(map(key, header))
    found = {name: keys.index(key(x)) for name, x in given.items() if x and key(x) in keys}
    for name, spellings in SPELLINGS.items():
        places = [keys.index(x) for x in spellings if x in keys]
        places = [place for place in places if place not in found.values()]
        if places and name not in given:
            found[name] = places[0]
    return found


def checked(given: Mapping[str, str | None] | None) -> dict[str, str | None]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f'columns must be a dict such as {{"DV": "cp"}}, not {given!r}.')
    for name in given or ():
        if key(str(name)) not in SPELLINGS:
            raise ValueError(
                f"columns has {name!r}, which is not one of {', '.join(SPELLINGS)}. Its keys are "
                'the standard names and its values the file\'s, as in {"DV": "cp"}.'
            )
    return {key(name): column for name, column in (given or {}).items()}


def refuse_absent(header: Sequence[str], given: Mapping[str, str | None], source: str) -> None:
    keys = {key(name): name for name in header}
    for name, column in given.items():
        if column and key(column) not in keys:
            close = difflib.get_close_matches(key(column), keys, n=1)
            advice = (
                f"Did you mean {keys[close[0]]!r}?" if close else f"It has {', '.join(header)}."
            )
            raise ValueError(f"{source} has no column {column!r} to read as {name}. {advice}")
