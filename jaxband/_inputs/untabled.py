"""Messages for input that is not a table of rows yet: a query, a tree, or a sampler's chains."""

from collections.abc import Mapping

import numpy as np

from jaxband._inputs import tables
from jaxband._inputs.tables import Foreign


def _is_by_chain(value: Foreign) -> bool:
    """Whether it is an xarray object with ArviZ's axes."""
    return hasattr(type(value), "dims") and {"chain", "draw"} <= set(value.dims)


def _posterior_call(draws: str) -> str:
    return (
        f"Make one, as in table = {draws}.to_dataframe(), and pass table, "
        "groups=table.index.get_level_values('chain'), dependence='serial'."
    )


def _two_variables(posterior: Foreign) -> list[str]:
    """The names of some that have one number in each draw, for an example."""
    scalars = [str(label) for label, values in posterior.data_vars.items() if values.ndim == 2]
    return scalars[:2] if len(scalars) >= 2 else ["a", "b"]


def _is_of_unequal_runs(value: Foreign) -> bool:
    """Whether it is a list of tables that differ in their number of rows alone."""
    if not isinstance(value, list | tuple) or not value or getattr(value[0], "ndim", 0) != 2:
        return False
    shapes = {getattr(part, "shape", ()) for part in value}
    return len(shapes) > 1 and len({shape[1:] for shape in shapes}) == 1


def require_table(value: Foreign, name: str) -> None:
    """Raise, with the call that would mend it, if the value has to be made into a table first."""
    kind = type(value).__name__
    if tables.is_lazy(value):
        raise ValueError(f"{name} is a {kind}, which has no rows yet. Pass {name}.collect().")
    if name in ("data", "X") and _is_of_unequal_runs(value):
        raise ValueError(
            f"{name} is a list of {len(value)} tables. If they are trajectories, pass "
            f"np.concatenate({name}), groups=np.repeat(np.arange({len(value)}), "
            f"[len(run) for run in {name}]), dependence='serial'."
        )
    is_node = hasattr(type(value), "children")
    to_dataset = ".to_dataset()" if is_node else ""
    if tables.is_tree(value) and "posterior" in value:
        call = _posterior_call(
            f"{name}['posterior']{to_dataset}[{_two_variables(value['posterior'])}]"
        )
        raise ValueError(f"{name} is a {kind} of a sampler's draws, not a table. {call}")
    if tables.is_tree(value):
        raise ValueError(
            f"{name} is a {kind}, which holds several tables. Pass one of them, such as "
            f"{name}[{next(iter(value.children if is_node else value))!r}]{to_dataset}."
        )
    if name in ("data", "X") and _is_by_chain(value) and getattr(value, "ndim", 2) == 2:
        chosen = f"[{_two_variables(value)}]" if isinstance(value, Mapping) else ""
        call = _posterior_call(f"{name}{to_dataset}{chosen}")
        raise ValueError(f"{name} has a sampler's draws by chain, and is not a table. {call}")


def require_unweighted(table: Foreign, name: str, remedy: str) -> None:
    """anesthetic's frames keep their weights in the index, and are no sample without them."""
    for label, values in tables.index_columns(table):
        if label == "weights" and len(np.unique(np.asarray(values))) > 1:
            raise ValueError(
                f"{name} has weights in its index, which would be ignored. Pass weights={remedy}, "
                "or drop that level of the index."
            )


def flattening_call(shape: tuple[int, ...], name: str) -> str:
    """What to pass for a sampler's array with three axes. The longer of two is taken for time."""
    first, second, dimension = shape
    if first >= second:
        layout = "(steps, walkers, d)"
        groups = f"np.tile(np.arange({second}), {first})"
    else:
        layout = "(chains, draws, d)"
        groups = f"np.repeat(np.arange({first}), {second})"
    return (
        f"If it is a sampler's {layout}, pass np.reshape(np.asarray({name}), (-1, {dimension})), "
        f"groups={groups}, dependence='serial'."
    )
