"""Curves over time, by cause and profile."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from crjax.core.errors import DataError
from crjax.core.intervals import Request
from crjax.core.model import Model, Profile, Solution
from crjax.core.sample import Sample
from crjax.results.analysis import Analysis
from crjax.results.descriptions import ALL_CAUSES
from crjax.results.fit import Fit
from crjax.results.plots import style, time_axis
from crjax.results.plots.style import Canvas
from crjax.results.predictions import checked_times, errors_in_one_pass, find_profiles
from crjax.results.text import typical_subject
from crjax.tables import Prepared
from crjax.tables.cells import as_list, text_of
from crjax.tables.table import as_frame

_POINTS = 2048  # on a curve: more than a figure can resolve
_MOST_PROFILES = 12  # unless they are asked for
_MOST_SHADED = 6
_HATCHES = ("", "///", "...", "\\\\\\", "xxx", "---", "|||", "oo")
_NAMES = {"incidence": "Cumulative incidence"}


@jax.jit
def _reported(
    model: Model, sample: Sample, solution: Solution, request: Request, times: jax.Array, profile: Profile
) -> jax.Array:
    curve = model.curve(sample, solution.state, profile, request.kind, request.bandwidth)
    return curve.report(times, request.monotone)


def _estimates(analysis: Analysis, request: Request, times: np.ndarray, profile: Profile) -> np.ndarray:
    """The (times, causes) curve without its errors, which is one pass over the data however many times there are."""
    padded = np.pad(times, (0, -len(times) % _POINTS), mode="edge")
    return analysis.call(_reported, request, padded, profile)[: len(times)]


def _affordable(analysis: Analysis, request: Request, profiles: int) -> int:
    """How many times to find errors at. A power of 2, which needs no padding."""
    if errors_in_one_pass(analysis, request):
        return _POINTS
    passes = profiles * (1 if request.kind == "survival" else analysis.sample.n_causes)
    return 2 ** int(np.clip(np.log2(1e6 / (passes * len(analysis.data.time))), 4, 8))


def _has_steps(analysis: Analysis, kind: str) -> bool:
    drifts = analysis.kind.name == "parametric" or (analysis.kind.name == "additive" and bool(analysis.data.terms))
    return not drifts and kind != "hazard"


def chosen_causes(data: Prepared, causes: Any) -> list[int]:
    """The positions of the named causes; by default of all."""
    if causes is None:
        return list(range(len(data.causes)))
    if not as_list(causes):
        raise DataError("Name at least one cause, or leave out causes.")
    return list(dict.fromkeys(data.cause_index(cause) for cause in as_list(causes)))


def profile_names(analysis: Analysis, newdata: Any, labels: list[Any]) -> list[Any]:
    """What to call each profile: its own label or, if it has only a row number, the values that set it apart."""
    if analysis.by or newdata is None:
        return [f"{', '.join(analysis.by)} = {x}" if analysis.by and not isinstance(x, str) else x for x in labels]
    if len(labels) < 2 or labels != list(range(len(labels))):
        return labels
    rows = pd.DataFrame(dict(newdata)) if isinstance(newdata, Mapping) else as_frame(newdata)
    varying = {name: column for name, column in rows.items() if column.astype(str).nunique() > 1}
    return [", ".join(f"{name} = {text_of(x.iloc[i])}" for name, x in varying.items()) or i for i in labels]


def _finish(ax: Axes, analysis: Analysis, times: np.ndarray, notes: list[str], at_risk: list[int]) -> Axes:
    data = analysis.data
    time_axis.label_time(ax, data)
    if times[-1] > times[0]:
        ax.set_xlim(times[0], times[-1] + 0.02 * (times[-1] - times[0]))  # so that a last jump shows
    style.subtitle(ax, "\n".join(note for note in notes if note))
    if at_risk:
        time_axis.at_risk_table(ax, data, at_risk, profile_names(analysis, None, list(time_axis.partition(data)[1])))
    return ax


def _whom(data: Prepared, newdata: Any) -> str:
    return typical_subject(data).lstrip(", ").capitalize() if newdata is None else ""


def _table_height(parts: list[int]) -> float:
    return (len(parts) + 1) * time_axis.LINE_HEIGHT / 72 if parts else 0


def curves(
    kind: str,
    fit: Fit,
    canvas: Canvas,
    *,
    newdata: Any = None,
    times: Any = None,
    causes: Any = None,
    intervals: bool | None = None,
    at_risk: bool = True,
    level: float = 0.95,
    band: bool = False,
    band_range: tuple[float, float] | None = None,
    monotone: bool | str = True,
    bandwidth: float | None = None,
    seed: int = 0,
) -> Axes:
    """A line for each profile and cause. Markers and colours tell causes apart, and dashes profiles."""
    analysis, data = fit._analysis, fit._analysis.data
    request = fit._request(
        kind, level=level, band=band, band_range=band_range, monotone=monotone, bandwidth=bandwidth, seed=seed
    )
    if kind == "survival" and causes is not None:
        raise DataError("Survival is from all causes together. Leave out causes, or plot 'net_survival'.")
    columns = {0: ALL_CAUSES} if kind == "survival" else {j: data.causes[j] for j in chosen_causes(data, causes)}
    found, notes = find_profiles(analysis, newdata), [_whom(data, newdata)]
    if newdata is None and len(found) > _MOST_PROFILES:
        notes.append(f"The first {_MOST_PROFILES} of {len(found):,}; choose others with newdata")
        found = found[:_MOST_PROFILES]
    names, profiles = profile_names(analysis, newdata, [label for label, _ in found]), [p for _, p in found]
    parts = list(dict.fromkeys(int(profile.stratum) for profile in profiles))
    if intervals is None:
        intervals = not band and 0 < len(profiles) * len(columns) <= _MOST_SHADED
    shades = {"band_": "simultaneous band"} if band else {}
    shades |= {"": "pointwise interval"} if intervals else {}

    steps = _has_steps(analysis, kind)
    if times is None:
        fine = time_axis.drawing_times(data, parts, _POINTS, steps)[0]
        coarse, complete = time_axis.drawing_times(data, parts, _affordable(analysis, request, len(profiles)), steps)
    else:
        fine = coarse = np.unique(checked_times(times))
        complete = True
    values = [_estimates(analysis, request, fine, profile) for profile in profiles]
    limits = [analysis.curves(request, coarse, profile) if shades else {} for profile in profiles]

    # With one cause, colours and markers are free to tell the profiles apart.
    by_profile = len(columns) == 1 and len(profiles) > 1
    entries: list[tuple[Any, Any]] = []
    if not by_profile and kind != "survival":
        entries += [(Line2D([], [], **style.symbol(j)), cause) for j, cause in columns.items()]
    if len(profiles) > 1:
        for row, name in enumerate(names):
            look = style.symbol(row) if by_profile else {"color": "0.2"}
            entries.append((Line2D([], [], linestyle=style.dashes(row), **look), name))
    alphas = {prefix: 0.12 if prefix and intervals else 0.18 for prefix in shades}
    for depth, name in enumerate(shades.values(), start=1):
        entries.append((Patch(color="0.2", alpha=0.15 * depth, linewidth=0), f"{100 * level:g}% {name}"))

    parts = parts if at_risk else []
    ax = canvas(style.legend_height([label for _, label in entries]) + _table_height(parts))
    for row, name in enumerate(names):
        for j, cause in columns.items():
            place = row if by_profile else j
            marked = fine[0] + (fine[-1] - fine[0]) * (np.arange(5) + 0.3 + 0.618 * place % 0.7) / 5
            # A step would run on to the first time at which the curve is not defined.
            end = np.flatnonzero(~np.isnan(values[row][:, j])).max(initial=0) + 1
            ax.plot(
                fine[:end],
                values[row][:end, j],
                drawstyle="steps-post" if steps else "default",
                linestyle=style.dashes(row),
                markevery=np.unique(np.searchsorted(fine, marked).clip(max=end - 1)).tolist(),
                label=style.plain(f"{cause}, {name}" if len(profiles) > 1 else cause, 200),
                **style.symbol(place),
            )
            for prefix, alpha in alphas.items():
                lower, upper = (limits[row][prefix + side][:, j] for side in ("lower", "upper"))
                step: Any = "post" if steps and complete else None  # steps between a few times would lag behind
                ax.fill_between(coarse, lower, upper, step=step, color=style.colour(place), alpha=alpha, linewidth=0)

    shown = np.array(values)[..., list(columns)]
    if not np.isfinite(shown).any():
        style.remark(ax, "These curves cannot be estimated." if columns else "Nobody fails.")
    elif "survival" in kind:
        ax.set_ylim(min(0, np.nanmin(shown)), max(1, np.nanmax(shown)) + 0.02)
    else:  # an interval on the log scale can be vast where few are at risk
        ax.set_ylim(min(0, np.nanmin(shown)), min(ax.get_ylim()[1], 3 * np.nanmax(np.abs(shown)) or 1))
    if lost := [cause for k, cause in enumerate(columns.values()) if np.isnan(shown[..., k]).all()]:
        notes.append(style.plain(f"No estimate for: {', '.join(lost)}", 70))
    title = _NAMES.get(kind, kind.replace("_", " ").capitalize())
    ax.set_ylabel(
        style.plain(f"{title}: {next(iter(columns.values()))}", 40) if by_profile and kind != "survival" else title
    )
    style.legend(ax, entries)
    return _finish(ax, analysis, fine, notes, parts)


def stacked(fit: Fit, canvas: Canvas, *, newdata: Any = None, times: Any = None, at_risk: bool = True) -> Axes:
    """One profile's incidences on top of each other, rescaled so that they add up to 1 − survival."""
    analysis, data = fit._analysis, fit._analysis.data
    found = find_profiles(analysis, newdata)
    if len(found) > 1:
        raise DataError(f"A stacked plot is for one profile, group or stratum, not {len(found)}. Name one in newdata.")
    (label, profile), steps = found[0], _has_steps(analysis, "incidence")
    parts = [int(profile.stratum)]
    grid = time_axis.drawing_times(data, parts, _POINTS, steps)[0] if times is None else np.unique(checked_times(times))
    incidence, survival = (_estimates(analysis, fit._request(k), grid, profile) for k in ("incidence", "survival"))
    total = incidence.sum(axis=1, keepdims=True)
    tops = np.cumsum(incidence * (1 - survival) / np.where(total > 0, total, 1), axis=1)

    parts = parts if at_risk else []
    ax, entries = canvas(style.legend_height(data.causes) + _table_height(parts)), []
    for j, cause in enumerate(data.causes):
        look: dict[str, Any] = {"facecolor": (style.colour(j), 0.55), "hatch": _HATCHES[j % len(_HATCHES)]}
        look |= {"edgecolor": "white" if j // len(_HATCHES) % 2 else "0.15", "step": "post" if steps else None}
        entries.append((ax.fill_between(grid, tops[:, j - 1] if j else 0, tops[:, j], linewidth=0.5, **look), cause))
    if not data.causes or np.isnan(tops).all():
        style.remark(ax, "These curves cannot be estimated." if data.causes else "Nobody fails.")
    ax.set_ylim(bottom=0)
    ax.set_ylabel("Cumulative incidence, stacked")
    style.legend(ax, entries[::-1])
    group = style.plain(profile_names(analysis, newdata, [label])[0], 60) if analysis.by else ""
    return _finish(ax, analysis, grid, [_whom(data, newdata), group], parts)
