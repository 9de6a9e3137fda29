"""The parameter table."""

import math
import warnings
from dataclasses import dataclass, replace

from pymc_igsmc.readers.petab import limits
from pymc_igsmc.readers.petab.files import Files
from pymc_igsmc.readers.petab.priors import Prior
from pymc_igsmc.readers.petab.tables import Row, by_id, read_rows, to_number

_SCALES = ("lin", "log", "log10")
_PRIOR_COLUMNS = {
    1: ("objectivePriorType", "objectivePriorParameters"),
    2: ("priorDistribution", "priorParameters"),
}
_PRIORS = {
    1: "uniform normal laplace logNormal logLaplace "
    "parameterScaleUniform parameterScaleNormal parameterScaleLaplace",
    2: "uniform normal laplace log-uniform log-normal log-laplace "
    "cauchy chisquare exponential gamma rayleigh",
}
_ONE_PARAMETER = ("chisquare", "exponential", "rayleigh")
_TRUTH = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}


@dataclass(frozen=True)
class Parameter:
    """``prior`` is None if it is fixed. ``nominal`` is NaN if the table has none."""

    row: Row
    nominal: float
    prior: Prior | None


def read_parameters(files: Files) -> dict[str, Parameter]:
    required = ["parameterId", "estimate", *(["parameterScale"] if files.version == 1 else [])]
    optional = ["lowerBound", "upperBound", "nominalValue", *_PRIOR_COLUMNS[files.version]]
    rows = by_id(read_rows(files.tables["parameter"], required, optional), "parameterId")
    estimated = [row for row in rows.values() if _is_estimated(row)]
    if len(estimated) > limits.ESTIMATED_PARAMETERS:
        raise ValueError(
            f"{estimated[0].path} estimates {len(estimated):,} parameters, which is over the limit "
            f"of {limits.ESTIMATED_PARAMETERS:,}."
        )
    _warn_of_other_format(estimated, files.version)
    return {key: _parameter(row, files.version) for key, row in rows.items()}


def _is_estimated(row: Row) -> bool:
    if (text := row.required("estimate").lower()) not in _TRUTH:
        raise row.error("estimate", "must be 1 or 0, or true or false.")
    return _TRUTH[text]


def _warn_of_other_format(rows: list[Row], version: int) -> None:
    for column in (_PRIOR_COLUMNS[3 - version][0], *(["parameterScale"] * (version == 2))):
        if row := next((row for row in rows if row.optional(column) not in ("", "lin")), None):
            warnings.warn(
                f"{row.place}: {column} has no meaning in format {version}, where only "
                f"{_PRIOR_COLUMNS[version][0]} and {_PRIOR_COLUMNS[version][1]} give a prior.",
                stacklevel=2,
            )


def _parameter(row: Row, version: int) -> Parameter:
    if not _is_estimated(row):
        return Parameter(row, row.number("nominalValue"), None)
    nominal = row.number("nominalValue") if row.optional("nominalValue") else math.nan
    return Parameter(row, nominal, replace(_prior(row, version), start=nominal))


def _prior(row: Row, version: int) -> Prior:
    scale = row.choice("parameterScale", _SCALES, "lin") if version == 1 else "lin"
    lower = row.number("lowerBound", infinite=[-math.inf])
    upper = row.number("upperBound", infinite=[math.inf])
    if lower >= upper:
        raise row.error("lowerBound", f"must be below the upperBound, {upper:g}.")
    if scale != "lin" and lower < 0:
        raise row.error("lowerBound", f"is negative, but the parameterScale is {scale}.")

    kind_column, column = _PRIOR_COLUMNS[version]
    if row.optional(column) and kind_column not in row.cells:
        raise row.error(column, f"is given, but the header lacks the column '{kind_column}'.")
    default = "parameterScaleUniform" if version == 1 else "uniform"
    kind = row.choice(kind_column, _PRIORS[version].split(), default)
    on_scale = kind.startswith("parameterScale")
    family = kind.removeprefix("parameterScale").lower().removeprefix("log").lstrip("-")
    log = scale != "lin" if on_scale else kind.startswith("log")
    values = [to_number(item) for item in row.items(column)]
    numbers = [value for value in values if value is not None and math.isfinite(value)]
    count = 1 if family in _ONE_PARAMETER else 2
    if (values or family != "uniform") and not len(values) == len(numbers) == count:
        raise row.error(column, f"must be {count} number(s), split by ';', for a {kind} prior.")
    if log and on_scale and scale == "log10":
        numbers = [value * math.log(10) for value in numbers]

    if family == "uniform":
        if log and on_scale:
            numbers = [math.exp(min(value, 709)) for value in numbers]
        if numbers:
            lower, upper = max(lower, numbers[0]), min(upper, numbers[1])
        prior = _uniform(row, column, log, lower, upper)
    else:
        prior = _other(row, column, family, log, numbers, lower, upper)
    return replace(prior, log_scale=scale != "lin")


def _uniform(row: Row, column: str, log: bool, lower: float, upper: float) -> Prior:
    if lower >= upper:
        raise row.error(column, "leaves no values between the parameter's bounds.")
    for bound, improper in [
        ("lowerBound", lower <= 0 if log else lower == -math.inf),
        ("upperBound", upper == math.inf),
    ]:
        if improper:
            raise row.error(
                bound,
                f"makes the {'log-' * log}uniform prior of '{row.cells['parameterId']}' improper. "
                f"Give it finite{', positive' * log} bounds, or another prior.",
            )
    first, last = (math.log(lower), math.log(upper)) if log else (lower, upper)
    return Prior("uniform", log, first, last - first, lower, upper)


def _other(
    row: Row, column: str, family: str, log: bool, numbers: list[float], lower: float, upper: float
) -> Prior:
    is_positive = family in ("gamma", *_ONE_PARAMETER)
    if min(numbers if is_positive else numbers[1:]) <= 0:
        raise row.error(column, f"gives the {family} prior a scale or shape that is not positive.")
    if is_positive or log:
        lower = max(lower, 0)
    if family in ("gamma", "chisquare", "exponential"):
        x = numbers[0]
        shape, scale = {"chisquare": (x / 2, 2), "exponential": (1, x)}.get(family, numbers)
        prior = Prior("gamma", log, 0, scale, lower, upper, (shape,))
    else:
        prior = Prior(family, log, 0 if is_positive else numbers[0], numbers[-1], lower, upper)
    if lower >= upper or not prior.mass > 1e-300:
        raise row.error(column, "gives a prior with no mass between the parameter's bounds.")
    return prior
