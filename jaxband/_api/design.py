"""A comparison's rows, with each one's condition and subject."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxband._api.clusters import Clusters
from jaxband._api.on_host import warned
from jaxband._inputs import arrays
from jaxband._inputs.counts import masses, observations
from jaxband._inputs.rows import Conditions, Rows, as_conditions, as_rows
from jaxband._landscape import share_errors, summaries
from jaxband._landscape.summaries import Summary
from jaxband._status import Status, Verdict
from jaxband._types import Data, DataOptions, Labels
from jaxband._xla.control import fetch

# The basins of a chain are found with so many stretches of it as the units.
_STRETCHES_OF_A_CHAIN = 32

#: Each row's basin, or −1.
ByRow = Int[np.ndarray, " n"]


def _stretches(chains: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Labels for equal stretches of each chain."""
    count = _STRETCHES_OF_A_CHAIN
    order = np.argsort(chains, kind="stable")
    _, firsts, which, sizes = np.unique(
        chains[order], return_index=True, return_inverse=True, return_counts=True
    )
    labels = np.empty(len(chains), np.int32)
    labels[order] = which * count + (np.arange(len(chains)) - firsts[which]) * count // sizes[which]
    return labels


def as_array(names: tuple[Hashable, ...]) -> np.ndarray:
    """Labels of one plain type keep it, and others become objects."""
    is_plain = len({type(name) for name in names}) == 1 and np.ndim(names[0]) == 0  # type: ignore[arg-type]
    return np.array(names) if is_plain else np.fromiter(names, object, len(names))


class Design(NamedTuple):
    """The labels of its rows are the numbers of their subjects."""

    rows: Rows
    by: Conditions
    subjects: Conditions | None
    is_serial: bool

    @classmethod
    def of(
        cls, data: Data | Clusters, by: Labels, reference: Hashable, given: DataOptions
    ) -> "Design":
        """From the caller's arguments. A design that cannot be tested is refused at once."""
        if isinstance(data, Clusters):
            rows, _, index, subjects, dependence = data.provenance
            table = None
        else:
            rows = as_rows(data, given, one_column=True, by=by)
            table, index, subjects, dependence = data, None, None, given.get("dependence")
        found = as_conditions(by, table, len(rows.table), index=index)
        if len(found.names) < 2:
            raise ValueError("by has one condition. Give two or more, or call landscape.")
        found = found if reference is None else found.with_first(reference)
        if (groups := given.get("groups")) is not None:
            subjects = as_conditions(groups, table, len(rows.table), "groups", index)
        labels = None
        if subjects is not None:
            first_rows = np.unique(subjects.numbers, return_index=True)[1]
            labels = first_rows[subjects.numbers].astype(np.int32)
        design = cls(rows._replace(labels=labels), found, subjects, dependence == "serial")
        design.summary(np.zeros(len(rows.table), int), 1)
        return design

    def pooled(self, given: DataOptions) -> tuple[Rows, DataOptions]:
        """The rows as their basins are found.

        Subjects and conditions differ in their shares. Taken as noise, that would hide the very
        basin which one condition lacks. So the units here are rows, or stretches of a chain.
        """
        rows = self.rows
        if self.is_serial:
            subjects = 0 if rows.labels is None else fetch(rows.labels).astype(np.int64)
            chains = subjects * len(self.by.names) + self.by.numbers
            return rows._replace(labels=_stretches(chains)), given | {"dependence": None}
        if rows.labels is None or given.get("dependence") is not None:
            return rows, given
        return rows._replace(labels=None), given | {"groups": None, "dependence": "none"}

    def summary(self, basins: ByRow, count: int) -> Summary:
        """With independent rows as the unit, or with subjects."""
        rows, by = self.rows, self.by
        weights = masses(rows) * (basins >= 0)
        squares = weights**2 / np.maximum(observations(rows), 1e-300)
        basins = basins.clip(0)
        if rows.labels is not None:
            subjects = fetch(rows.labels)
            return summaries.by_subject(
                basins, by.numbers, subjects, weights, squares, num_basins=count, names=by.names
            )
        summary = summaries.by_row(basins, by.numbers, weights, squares, num_basins=count)
        if rows.replicates is None:
            return summary
        replicates = weights * fetch(rows.replicates).T
        return summaries.with_replicates(summary, basins, by.numbers, replicates)

    def with_memory(
        self, summary: Summary, basins: ByRow, dtype: np.dtype
    ) -> tuple[Summary, Verdict]:
        """For conditions that are one chain each."""
        by, weights = self.by, masses(self.rows)
        used = (weights > 0) & (basins >= 0)
        count = summary.shares.shape[1]
        memories = [
            [share_errors.memory_of(basins[some] == k, weights[some], dtype) for k in range(count)]
            for some in (used & (by.numbers == number) for number in range(len(by.names)))
        ]
        effects, parts, statuses = np.moveaxis(np.array(memories, float), -1, 0)
        # A basin that a chain never visits or never leaves is taken to have its slowest memory.
        effects = np.where(np.isinf(parts), effects.max(axis=(0, 1)), effects)
        # In a series a row's repeats follow one another, and so are one observation.
        single = self._replace(rows=self.rows._replace(weights=weights, counts=None))
        summary = summary._replace(
            row_dispersions=single.summary(basins, count).row_dispersions * effects,
            row_freedom=parts.min(axis=1),
        )
        short = [by.names[number] for number in np.flatnonzero(statuses.any(axis=1))]
        if not short:
            return summary, Verdict()
        text = f"In conditions {arrays.listing(short)}, {Status.SHORT_CHAIN.message}."
        return summary, warned(Status.SHORT_CHAIN, text)

    def condition_masses(self) -> Float[np.ndarray, "c n"]:
        """Each row's part in each condition's shares, in which all subjects count alike."""
        weights = masses(self.rows) * (self.by.numbers == np.arange(len(self.by.names))[:, None])
        if self.rows.labels is None:
            return weights
        subjects = fetch(self.rows.labels)
        totals = np.stack([np.bincount(subjects, some)[subjects] for some in weights])
        return weights / np.maximum(totals, 1e-300)

    def subject_table(self, basins: ByRow, count: int) -> dict[str, np.ndarray] | None:
        """What `Comparison.by_subject` gives."""
        rows, by, subjects, _ = self
        if subjects is None:
            return None
        pairs, which = np.unique(np.c_[by.numbers, subjects.numbers], axis=0, return_inverse=True)
        table = np.zeros((len(pairs), count + 1))
        np.add.at(table, (which.ravel(), basins), observations(rows))
        table = table[:, :count] if (table % 1).any() else table[:, :count].astype(int)
        return {
            "subject": as_array(subjects.names)[pairs[:, 1]],
            "condition": as_array(by.names)[pairs[:, 0]],
            "rows": table.sum(axis=1),
            **{f"basin_{k}": column for k, column in enumerate(table.T)},
        }
