"""The pictures of a population study: each subject's fit, and the visual predictive check."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_igsmc.checks import integer, number
from pymc_igsmc.compat import observed_variables
from pymc_igsmc.ode.schedule.study import Study
from pymc_igsmc.results.plots.fit import draws_of, quantiles
from pymc_igsmc.results.plots.panels import panels

_MOST_PANELS = 36
_N_SIMULATIONS = 500


def plot_subjects(
    study: Study,
    fit: Any,
    *,
    var_name: str | None = None,
    rows: Any = None,
    at: Study | None = None,
    subjects: Sequence[Any] | None = None,
    model: pm.Model | None = None,
    prob: float = 0.9,
    log: bool = False,
    random_seed: Any = None,
    ax: Any = None,
) -> np.ndarray:
    """Draw each subject's data and fit in a panel of its own, and return the axes.

    Parameters
    ----------
    study
        What `read_study` returned.
    fit
        The result of sampling, from which each subject's observations are predicted. Or draws of a
        curve, with one value for each observation: a variable of a result, or an array.
    var_name
        The observed variable, if the model has several.
    rows
        A mask of the ``study.observations`` that the variable or the curve stands for. It is only
        needed if those are neither all of them nor all of one ``DVID``.
    at
        The result of ``study.with_times``, if the curve was solved on that.
    subjects
        The IDs to show. By default the first 36.
    model, random_seed
        For the prediction. By default, the model of the context.
    prob
        The share of the draws inside each band, with equal tails.
    log
        Whether the vertical axis is logarithmic.
    ax
        One matplotlib Axes for each subject. By default a new figure is made.
    """
    prob, label = number("prob", prob, above=0, below=1), "fits"
    if hasattr(fit, "posterior"):
        name, data, draws = _predict(fit, model, var_name, (), random_seed)
        seen = _selection(study, rows, len(data))
        label, at = "new data", None
    else:
        draws, name = draws_of("fit", fit)[..., 0], str(getattr(fit, "name", None) or "DV")
        seen = _selection(study, rows, None if at else draws.shape[1])
        data = study.observations["DV"].to_numpy()[seen]
    curves, drawn = (study, seen) if at is None else (at, _selection(at, None, draws.shape[1]))
    ids = study.subjects.index
    chosen = list(ids[:_MOST_PANELS] if subjects is None else subjects)
    for unknown in (x for x in chosen if x not in ids):
        raise ValueError(f"subjects has {unknown!r}. The study's IDs start {list(ids[:5])}.")

    columns = int(np.ceil(np.sqrt(len(chosen))))
    axes = panels(ax, len(chosen), columns=columns, size=(2.3, 1.8) if columns > 2 else (3.4, 2.6))
    observations, doses = study.observations[seen], study.records[study.records["AMT"] > 0]
    for panel, subject in zip(axes, chosen, strict=True):
        own = (curves.observations["ID"][drawn] == subject).to_numpy()
        if own.any():
            times = curves.observations["TIME"].to_numpy()[drawn][own]
            _band(panel, times, draws[:, own], prob, f"{100 * prob:g}% of {label}")
        own = (observations["ID"] == subject).to_numpy()
        _points(panel, observations["TIME"][own], data[own], observations["CENS"][own], "black", 3)
        given = doses["TIME"][doses["ID"] == subject]
        marks = {"color": "C1", "transform": panel.get_xaxis_transform(), "label": "dose record"}
        panel.plot(given, np.full(len(given), 0.03), "|", **marks)
        panel.set_title(f"ID {subject}", fontsize="medium")
        panel.set_yscale("log" if log else "linear")
    if ax is None:
        figure = axes[0].figure
        figure.supxlabel(
            "TIME" + f" ({len(chosen)} of {len(ids)} subjects)" * (len(chosen) < len(ids))
        )
        figure.supylabel(name)
        found = {
            x: h for panel in axes for h, x in zip(*panel.get_legend_handles_labels(), strict=True)
        }
        figure.legend(found.values(), found, loc="outside upper center", ncols=5, frameon=False)
    return axes


def plot_vpc(
    study: Study,
    idata: Any,
    *,
    var_name: str | None = None,
    rows: Any = None,
    against: str = "TIME",
    bins: Any = 8,
    percentiles: Sequence[float] = (5, 50, 95),
    redraw: Sequence[str] | None = None,
    model: pm.Model | None = None,
    prob: float = 0.9,
    log: bool = False,
    random_seed: Any = None,
    ax: Any = None,
) -> Any:
    """Draw a visual predictive check, and return its axes.

    The study is simulated again and again with new subjects. In each bin of time, percentiles of
    the data are drawn over bands of where the simulated studies put them.

    Parameters
    ----------
    study, var_name, rows, model, prob, log, random_seed
        As for `plot_subjects`.
    idata
        The result of sampling.
    against
        The column of ``study.observations`` to bin by, such as one of time after dose.
    bins
        How many bins to make, with about equally many observations, or their edges.
    percentiles
        Those to draw, from 0 to 100.
    redraw
        The variables that belong to subjects, which are drawn anew. By default, the free variables
        with an axis as long as the number of subjects. The title lists them.
    ax
        A matplotlib Axes. By default a new figure is made.
    """
    prob = number("prob", prob, above=0, below=1)
    levels = [number("A percentile", x, above=0, below=100, ends=True) for x in percentiles]
    if against not in study.observations:
        raise ValueError(f"against={against!r} is not one of {list(study.observations)}.")
    if not hasattr(idata, "posterior"):
        raise TypeError(f"idata must be the result of sampling, not {type(idata).__name__}.")
    if redraw is None:
        shapes = {rv.name: idata.posterior[rv.name].shape[2:] for rv in _model(model).free_RVs}
        redraw = [name for name, shape in shapes.items() if len(study.subjects) in shape]
    name, data, draws = _predict(idata, model, var_name, redraw, random_seed)
    observations = study.observations[_selection(study, rows, len(data))]
    x, known = observations[against].to_numpy(dtype=float), np.isfinite(data)
    groups = [own & known for own in _bins(x, bins) if (own & known).any()]
    centres = np.array([np.median(x[own]) for own in groups])

    (panel,) = panels(ax, 1, size=(6.4, 4.2))
    _points(panel, x, data, observations["CENS"], "0.6", 2.5)
    for level in levels:
        simulated = np.array([np.nanpercentile(draws[:, own], level, axis=1) for own in groups]).T
        _, (low, _, high) = quantiles(centres, simulated, prob)
        colour, style, what = ("C3", "-", "median") if level == 50 else ("C0", "--", "percentiles")
        label = f"{100 * prob:g}% of simulated {what}" + "s" * (level == 50)
        panel.fill_between(centres, low, high, color=colour, alpha=0.25, linewidth=0, label=label)
        observed = [np.percentile(data[own], level) for own in groups]
        others = ", ".join(f"{x:g}" for x in levels if x != 50)
        panel.plot(
            centres,
            observed,
            style,
            color=colour,
            label=f"observed {what}" + f" {others}" * (level != 50),
        )
    title = f"New subjects: {', '.join(redraw)} drawn anew" if redraw else "The same subjects"
    panel.set(xlabel=against, ylabel=name, title=title, yscale="log" if log else "linear")
    handles, labels = panel.get_legend_handles_labels()
    found = dict(zip(labels, handles, strict=True))
    panel.legend(found.values(), found, fontsize="small")
    return panel


def _model(model: pm.Model | None) -> pm.Model:
    found = model or pm.Model.get_context(error_if_none=False)
    if found is None:
        raise TypeError(
            "Predicting needs the model. Call this inside `with model:`, or pass model=."
        )
    return found


def _predict(
    idata: Any, model: pm.Model | None, name: str | None, redraw: Sequence[str], seed: Any
) -> tuple[str, np.ndarray, np.ndarray]:
    """An observed variable's name, its data, and draws of it with ``redraw`` from their priors."""
    model = _model(model)
    observed = {rv.name: rv for rv in observed_variables(model)}
    if name is None and len(observed) == 1:
        (name,) = observed
    if name not in observed:
        raise ValueError(
            f"var_name must be one of the observed variables {list(observed)}, not {name!r}."
        )
    free = [rv.name for rv in model.free_RVs]
    for unknown in (x for x in redraw if x not in free):
        raise ValueError(f"redraw has {unknown!r}, which is not one of the free variables {free}.")
    kept = xr.Dataset(
        {x: idata.posterior[x] for x in free if x not in redraw},
        {d: idata.posterior[d] for d in ("chain", "draw")},
    )
    step = max(kept.sizes["chain"] * kept.sizes["draw"] // _N_SIMULATIONS, 1)
    draws = pm.sample_posterior_predictive(
        kept.isel(draw=slice(None, None, step)),
        model=model,
        var_names=[name],
        random_seed=seed,
        progressbar=False,
        return_inferencedata=False,
    )[name]
    data = np.ravel(idata.observed_data[name]).astype(float)
    return str(name), data, draws.reshape(-1, len(data)).astype(float)


def _selection(study: Study, rows: Any, length: int | None) -> np.ndarray:
    """Which of the observations a variable of this length stands for."""
    outcomes = study.observations["DVID"]
    options = [np.ones(len(outcomes), dtype=bool)]
    if rows is not None:
        options = [np.asarray(rows)]
        if options[0].dtype != bool or options[0].shape != outcomes.shape:
            raise ValueError(
                f"rows must be {len(outcomes)} truth values, one for each observation."
            )
    elif length not in (None, len(outcomes)):
        options = [(outcomes == outcome).to_numpy() for outcome in outcomes.unique()]
    fitting = [mask for mask in options if length in (None, mask.sum())]
    if len(fitting) != 1:
        raise ValueError(
            f"There are {length} values a draw for the study's {len(outcomes)} observations. Say "
            'which they stand for, as in rows=study.observations["DVID"] == 2.'
        )
    return fitting[0]


def _bins(x: np.ndarray, bins: Any) -> list[np.ndarray]:
    """A mask for each. Bins part at the widest gap near where they would be of equal size."""
    if np.ndim(bins):
        edges = np.sort(np.asarray(bins, dtype=float))
        index = np.where(x == edges[-1], len(edges) - 1, np.searchsorted(edges, x, side="right"))
        return [index == k for k in range(1, len(edges))]
    count, ordered = integer("bins", bins, least=1), np.sort(x[np.isfinite(x)])
    gaps, limits = np.diff(ordered), np.rint((np.arange(count) + 0.5) * (len(ordered) - 1) / count)
    cuts = [ordered[a + gaps[a:b].argmax()] for a, b in pairwise(limits.astype(int)) if b > a]
    index = np.where(np.isfinite(x), np.searchsorted(cuts, x), -1)
    return [index == k for k in range(count)]


def _band(panel: Any, times: np.ndarray, draws: np.ndarray, prob: float, label: str) -> None:
    """One piece for each stretch in which time runs forward."""
    for piece in np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) < 0) + 1):
        x, (low, median, high) = quantiles(times[piece], draws[:, piece], prob)
        panel.plot(x, median, color="C0", label="median")
        if len(x) > 1:
            panel.fill_between(x, low, high, color="C0", alpha=0.3, linewidth=0, label=label)
        else:
            panel.vlines(x, low, high, color="C0", alpha=0.3, linewidth=6)


def _points(panel: Any, x: Any, y: np.ndarray, censoring: Any, colour: str, size: float) -> None:
    for code, marker, label in (
        (0, "o", "data"),
        (1, "v", "below a limit"),
        (-1, "^", "above a limit"),
    ):
        if (own := np.asarray(censoring) == code).any():
            panel.plot(
                np.asarray(x)[own], y[own], marker, color=colour, markersize=size, label=label
            )
