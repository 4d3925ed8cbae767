"""What the symptoms in a sample mean for a result, and which argument would allow for them."""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxband._inputs import notices
from jaxband._inputs.counts import observations
from jaxband._inputs.data import Checked
from jaxband._sample.memory import EXAMINED_ROWS
from jaxband._status import Status, Verdict
from jaxband._types import Numbers
from jaxband._xla.control import fetch, self_contained
from jaxband._xla.placement import Place, namespace

# In kernel widths: a step above this shows in the estimate.
_RESOLVED_STEP = 1.5

# A wall or a pile matters to a line within this many kernel widths,
_NEAR_WIDTHS = 1.5
# plus this many standard errors.
_NEAR_ERRORS = 2.0

# A counter may start again with each trajectory, so only this share of its steps need be equal.
_LEAST_REGULAR_STEPS = 0.9
# How far rounding to two decimals may move a cosine and a sine off their circle.
_OFF_CIRCLE = 0.01

#: For each status that a symptom gives, the ends or columns in which it matters.
Findings = dict[Status, Bool[Numbers, "... ends d"]]


def _misfit(checked: Checked, column: int) -> str:
    """A sentence if the column should not be among the data at all, whatever its symptoms."""
    if checked.placement.place >= Place.SHARDED:
        return ""
    rows = fetch(checked.rows.table[:EXAMINED_ROWS]).astype(np.float64)
    name = checked.header.name
    steps = np.diff(rows[:, column])
    usual = np.median(steps)
    is_sample = checked.rows.weights is None and checked.rows.counts is None
    if is_sample and np.mean(np.abs(steps - usual) < 0.01 * abs(usual)) > _LEAST_REGULAR_STEPS:
        return (
            f"Column {name(column)} goes in equal steps from row to row, like frame numbers or "
            "times: drop it."
        )
    on_circle = (np.abs(np.hypot(rows, rows[:, [column]]) - 1) < _OFF_CIRCLE).all(axis=0)
    on_circle[column] = False
    if not on_circle.any() or len(np.unique(rows[:, column])) < 3:
        return ""
    first, second = (name(k) for k in sorted((column, int(on_circle.argmax()))))
    return (
        f"Columns {first} and {second} are the cosine and sine of one angle: put np.arctan2 of the "
        "two in their place, and declare that column periodic, from -np.pi to np.pi."
    )


def _sentence(checked: Checked, status: Status, end: int, column: int) -> str:
    symptoms = checked.symptoms
    name = checked.header.name(column)
    origin = float(fetch(checked.dataset.origin)[column])

    def shown(offset: Numbers) -> str:
        # Centring cost the value its last digits.
        digits = 5 - int(np.log10(max(abs(float(offset)), float(symptoms.spread[column]))) // 1)
        return f"{round(origin + float(offset), digits) + 0:.12g}"

    if status == Status.DEPENDENT_ROWS and symptoms.memory[column] > 1:
        lag = int(symptoms.memory[column])
        return (
            f"In column {name}, rows {lag} apart are alike, as if {lag} chains or walkers took "
            f"turns: pass groups=np.arange({len(checked.rows.table)}) % {lag} and "
            "dependence='serial', or dependence='none' if the rows are independent."
        )
    if status == Status.DEPENDENT_ROWS:
        return (
            f"In column {name}, successive rows are alike: pass dependence='serial' or groups, "
            "or dependence='none' if the rows are independent."
        )
    if status == Status.ESTIMATED_WEIGHTS:
        return (
            f"Weighted rows cross column {name} window by window: pass replicate_weights, the "
            "weights from resamples of each window, or dependence='none' if the weights are exact."
        )
    if status == Status.COPIES:
        return (
            "Many rows are exact copies of others, as after resampling: take rows, copies = "
            "np.unique(data, axis=0, return_counts=True) and pass weights=copies, or pass "
            "dependence='none' if the copies are independent observations."
        )
    if status == Status.ROUNDED:
        return (
            f"Column {name} is rounded to steps of {symptoms.step[column]:.4g}, which is coarse "
            "for this bandwidth: pass resolution, or a larger bandwidth."
        )
    if status == Status.PILE:
        remedy = (
            "pass bounds if values were clipped there, or drop those rows if it is a placeholder"
        )
        if checked.censored[end, column]:
            remedy = "drop those rows, or leave the bandwidth and the method at their defaults"
        share, place = symptoms.pile_shares[end, column], shown(symptoms.piles[end, column])
        return f"Column {name} has {share:.0%} of its rows at {place}: {remedy}."
    angle = ", or periodic if it is an angle" * bool(np.isfinite(symptoms.walls[:, column]).all())
    return f"Column {name} stops at {shown(symptoms.walls[end, column])}: pass bounds{angle}."


def details(checked: Checked, findings: Findings) -> str:
    """A sentence for each of the first few findings, with the column and the remedy."""
    if not checked.known or namespace(findings) is not np:
        return ""
    sentences: dict[object, str] = {}
    for status, found in findings.items():
        for end, column in np.argwhere(np.reshape(found, (-1, *found.shape[-2:])).any(axis=0)):
            # A pile at a column's end looks like a wall too.
            place = (status in (Status.PILE, Status.WALL) or status, column)
            if status == Status.COPIES:
                place = (status, 0)
            if status == Status.DEPENDENT_ROWS and checked.symptoms.memory.max() > 1:
                # Interleaved chains have one remedy, whichever columns show them.
                column = np.flatnonzero(checked.symptoms.memory > 1)[0]
                place = (status, column)
            if misfit := _misfit(checked, column):
                return misfit  # The other symptoms may go with it.
            sentences.setdefault(place, _sentence(checked, status, end, column))
    return " ".join(list(sentences.values())[:3])


def status_of(findings: Findings, status: Int[Numbers, "..."]) -> Int[Numbers, "..."]:
    """The status, or where that is ok, the first finding's."""
    xp = namespace(findings, status)
    for code, found in findings.items():
        status = xp.where((status == 0) & found.any(axis=(-1, -2)), np.int32(code), status)
    return status


@self_contained
def along_line(
    checked: Checked,
    offsets: Float[Numbers, "... m d"],
    widths: Float[Numbers, "... m d"],
    errors: Float[Numbers, "... m d"],
) -> Findings:
    """The symptoms that touch a line, given its kernel widths and standard errors by column."""
    symptoms = checked.symptoms
    xp = namespace(symptoms, offsets)
    reach = _NEAR_WIDTHS * widths + _NEAR_ERRORS * errors

    def near(places: Float[Numbers, "2 d"]) -> Bool[Numbers, "... 2 d"]:
        return (xp.abs(offsets[..., None, :] - places) < reach[..., None, :]).any(axis=-3)

    finest = widths.min(axis=-2, keepdims=True)
    felt = symptoms.step > xp.fmin(_RESOLVED_STEP * finest, checked.step_limits)
    return {
        Status.DEPENDENT_ROWS: symptoms.memory[None] > 0,
        Status.COPIES: symptoms.copied[None] > 0,
        Status.ESTIMATED_WEIGHTS: symptoms.windowed[None] > 0,
        Status.ROUNDED: felt,
        Status.PILE: near(symptoms.piles),
        Status.WALL: near(symptoms.walls),
    }


def _gross_values(checked: Checked) -> str:
    """A sentence on the first column that has a gross outlier."""
    if not checked.known or checked.placement.place >= Place.SHARDED:
        return ""
    table = checked.rows.table
    header = checked.header
    sample = checked.dataset.sample
    low, high = checked.symptoms.bulk + fetch(checked.dataset.origin).astype(np.float64)
    if ((fetch(table.min(axis=0)) >= low) & (fetch(table.max(axis=0)) <= high)).all():
        return ""
    table = fetch(table)
    gross = ((table < low) | (table > high)) & (observations(checked.rows) > 0)[:, None]
    for column in np.flatnonzero(gross.any(axis=0)).tolist():
        if sample.domain is None or column not in sample.domain.periodic:
            values = table[gross[:, column], column]
            return (
                f"Column {header.name(column)} has {len(values):,} value(s) such as {values[0]:g} "
                "far from all others, which were left out in measuring its spread. Drop them if "
                "they mean 'missing'."
            )
    return ""


def warn_about_scales(checked: Checked) -> None:
    """Warn if metric="std" leaves rows out."""
    if text := _gross_values(checked):
        notices.warn(text)


def warn_about_density(checked: Checked, widths: Float[Numbers, " d"]) -> Verdict:
    """One warning for all the symptoms, since an estimate of the whole density meets each."""
    if not checked.known:
        return Verdict()
    symptoms = checked.symptoms
    findings: Findings = {
        Status.PILE: np.isfinite(symptoms.piles),
        Status.DEPENDENT_ROWS: symptoms.memory[None] > 0,
        Status.COPIES: symptoms.copied[None] > 0,
        Status.ESTIMATED_WEIGHTS: symptoms.windowed[None] > 0,
        Status.ROUNDED: symptoms.step[None] > _RESOLVED_STEP * jax.device_get(widths),
        Status.WALL: np.isfinite(symptoms.walls),
    }
    gross = "" if findings[Status.PILE].any() else _gross_values(checked)
    if text := f"{gross} {details(checked, findings)}".strip():
        notices.warn(text)
    return Verdict(Status(int(status_of(findings, np.zeros((), np.int32)))), text)
