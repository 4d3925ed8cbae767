"""The one way uphill: a diffrax solver's steps, with sizes from a diffrax controller.

Derivatives pass through the sizes too, so at any tolerance they match a difference.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxband import _recipe as recipe
from jaxband._estimators.surface import Surface
from jaxband._flow.controller import Stride, Terrain
from jaxband._flow.field import Field
from jaxband._flow.rosenbrock import Rosenbrock, Tangent, shortened, with_clock
from jaxband._flow.settings import Settings
from jaxband._flow.solution import Solution, Steps
from jaxband._flow.stepping import Outcome, until_done
from jaxband._sample.domain import Domain
from jaxband._xla import linalg
from jaxband._xla.control import select
from jaxband._xla.jet import Jet

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]

# What became of an attempt. A wild one is so far off that nothing depends on how far.
_KEPT = 1.0
_REJECTED = 2.0
_WILD = 3.0
# In bandwidths. A shorter move may be rounding.
_LEAST_MOVE = 1e-4


class _Place(NamedTuple):
    """What one evaluation of the surface says about a point, beside the field there."""

    #: The density's jet; None unless gaps are recorded.
    jet: Jet | None
    #: The length of Newton's step to a critical point, in local bandwidths; likewise. It is
    #: infinite where the surface does not hold.
    gap: Scalar | None
    #: The local bandwidth over the field's.
    width: Scalar
    #: One over the square of the longest step that the walls allow from there.
    squared_wall_rate: Scalar
    #: Whether the surface holds there.
    valid: Flag


class _State(NamedTuple):
    done: Flag
    #: Whether the flow's pace has been positive and finite so far.
    defined: Flag
    steps_taken: Scalar
    #: Its size is zero at first, so that the first attempt only reads the surface at the start.
    stride: Stride
    #: The position x, and then the time t.
    point: Float[Array, " d+1"]
    #: The field at the point, or within a step's error of it.
    tangent: Tangent[_Place]


class _Step(NamedTuple):
    """An attempt, before the controller has judged it."""

    point: Float[Array, " d+1"]
    error: Array
    dense: dict[str, Array]
    tangent: Tangent[_Place]
    solved: Flag | bool


class _Ascent(NamedTuple):
    """One line's problem."""

    field: Field
    surface: Surface
    settings: Settings
    horizon: Scalar | None

    @property
    def dimension(self) -> int:
        return len(self.field.to_bandwidths)

    @property
    def solves_for_time(self) -> bool:
        """The gradient flow's time is the clock itself. Without it our matrices are smaller."""
        return not (self.field.flow.is_uniform and isinstance(self.settings.solver, Rosenbrock))

    @property
    def watches_gap(self) -> bool:
        """Only a line that runs to a horizon on an even clock can do without."""
        return self.settings.records_gaps or self.horizon is None or self.solves_for_time

    @property
    def term(self) -> diffrax.ODETerm:
        def rates(clock: object, point: Array, args: None) -> Array:
            position = point[:-1]
            return self.field.rates(position, self.surface.jet(position, self.field.flow.order))

        return diffrax.ODETerm(rates)

    def tangent_at(self, point: Array) -> Tangent[_Place]:
        """From one reading of the surface."""
        field = self.field
        position = point[: self.dimension]
        jet, width, valid = self.surface.reading(position)
        slid = field.slid(position, jet.scaled(field.inverse_height))
        if self.solves_for_time:
            slope = field.rates(position, jet)
            jacobian = field.jacobian(field.rates, self.surface, position, jet)
            jacobian = jnp.pad(jacobian, ((0, 0), (0, 1)))
        else:
            slope = field.squared_bandwidth * slid.gradient
            jacobian = field.squared_bandwidth * slid.hessian
        squared_wall_rate = field.squared_wall_rate(position, jet, slope[: self.dimension])
        place = _Place(
            jet=None,
            gap=None,
            width=jnp.asarray(width, point.dtype),
            squared_wall_rate=jnp.asarray(squared_wall_rate, point.dtype),
            valid=jnp.asarray(valid),
        )
        if self.watches_gap:
            gap = field.length(linalg.newton_step(slid.hessian, slid.gradient)) / width
            gap = jnp.where(valid, gap, jnp.inf)
            gap = gap if self.horizon is None else jax.lax.stop_gradient(gap)
            place = place._replace(jet=jax.lax.stop_gradient(jet), gap=gap)
        return Tangent(point, slope, jacobian, place)

    def step(self, state: _State, size: Scalar) -> _Step:
        """The solver's step from a state."""
        solver = self.settings.solver
        zero = jnp.zeros_like(size)
        point = state.point if self.solves_for_time else state.point[:-1]
        if not isinstance(solver, Rosenbrock):
            memory = solver.init(self.term, zero, size, point, None)
            end, error, dense, _, result = solver.step(
                self.term, zero, size, point, None, memory, False
            )
            end = jnp.where(size > 0, end, point)
            # equinox compares these at once, which puts a constant on the device.
            with jax.transfer_guard("allow"):
                solved = result == diffrax.RESULTS.successful
            assert error is not None
            return _Step(end, error, dense, self.tangent_at(end), solved)
        end, error, dense, tangent, _ = solver.step(
            self.term, zero, size, point, self.tangent_at, state.tangent, False
        )
        if not self.solves_for_time:
            time = state.point[-1]
            end = jnp.append(end, time + size)
            dense = with_clock(dense, time, size)
        return _Step(end, error, dense, tangent, solved=True)

    def standing_still(self, state: _State, step: _Step) -> _Step:
        """In place of a step whose numbers may not be finite."""
        error, dense = jax.tree.map(jnp.zeros_like, (step.error, step.dense))
        return _Step(state.point, error, dense, state.tangent, step.solved)

    def squared_miss(self, state: _State, step: _Step) -> Scalar:
        """The error is that of the position, in bandwidths, and the relative error of the time."""
        tolerance = self.settings.tolerance * step.tangent.extra.width
        rounding = 8 * float(jnp.finfo(step.point.dtype).eps)
        allowed = tolerance**2 + rounding**2 * self.field.squared_length(state.point[:-1])
        squared_error = self.field.squared_length(step.error[: self.dimension])
        if self.solves_for_time:
            time = step.point[-1]
            squared_error += (step.error[-1] / jnp.where(time > 0, time, 1)) ** 2
        return jnp.where(step.solved, squared_error / allowed, jnp.inf)

    def rate_of_change(self, tangent: Tangent[_Place]) -> Scalar:
        """One over the time in which the line moves a bandwidth, or relaxes or spreads by e."""
        jacobian = tangent.jacobian[: self.dimension, : self.dimension]
        squared_speed = self.field.squared_length(tangent.slope[: self.dimension])
        bend = jnp.abs(linalg.trace(linalg.product(jacobian, jacobian)))
        return jnp.sqrt(bend + squared_speed / tangent.extra.width**2 + 1e-30)

    def first_stride(self, tangent: Tangent[_Place], rate: Scalar) -> Stride:
        by_tolerance = recipe.STEPS.first * self.settings.tolerance**0.25
        size = (self.settings.first_step or by_tolerance) / rate
        if self.field.walls is not None:
            size *= jax.lax.rsqrt(1 + size**2 * tangent.extra.squared_wall_rate)
        one = jnp.ones_like(size)
        return Stride(planned=size, share=one, kept=one)

    def squared_rate(self, state: _State, step: _Step, size: Scalar) -> Scalar:
        """One over the square of the longest next step that the walls and the reach allow."""
        place = step.tangent.extra
        if self.settings.reach == math.inf:
            return place.squared_wall_rate
        # A stiff field is fast even very near its slow path, but does not take the line far. So
        # the speed levels off at about twice the last step's mean. At that mean it is unchanged.
        at_end = self.field.squared_length(step.tangent.slope[: self.dimension])
        covered = self.field.squared_length((step.point - state.point)[:-1]) + _LEAST_MOVE**2
        squared_speed = 5 * at_end * covered / (at_end * size**2 + 4 * covered)
        return place.squared_wall_rate + squared_speed / (self.settings.reach * place.width) ** 2

    def next_stride(self, state: _State, step: _Step, size: Scalar, squared_miss: Scalar) -> Stride:
        order = self.settings.solver.error_order(self.term) or 1
        *_, stride, _ = self.settings.controller.adapt_step_size(
            t0=jnp.zeros_like(squared_miss),
            t1=size,
            y0=state.point,
            y1_candidate=step.point,
            args=Terrain(squared_miss, self.squared_rate(state, step, size)),
            y_error=step.error,
            error_order=float(order),
            controller_state=state.stride,
        )
        return stride

    def partly(self, state: _State, step: _Step, kept: Scalar) -> _Step:
        """The step up to a share of its length."""
        if self.settings.controller.whole_steps:
            point, tangent = select(
                kept > 0, (step.point, step.tangent), (state.point, state.tangent)
            )
            return step._replace(point=point, tangent=tangent)
        dense = shortened(step.dense, kept)
        # The blend matters only near an end: elsewhere the next step reads the field afresh.
        tangent = jax.tree.map(functools.partial(_blended, kept), state.tangent, step.tangent)
        return step._replace(point=state.point + dense["terms"][0], dense=dense, tangent=tangent)

    def judged(self, state: _State) -> _State:
        """With its two flags brought up to date."""
        tangent = state.tangent
        place = tangent.extra
        time = state.point[-1]
        arrived = jnp.asarray(False) if place.gap is None else place.gap < self.settings.arrival
        if self.horizon is None:
            finished = arrived & (state.steps_taken >= recipe.STEPS.fewest)
        else:
            finished = time >= self.horizon
        regular = jnp.isfinite(linalg.total(tangent.slope))
        if self.field.flow.phi is not None:
            regular &= jnp.isfinite(tangent.jacobian).all()
        if not self.field.flow.is_uniform:
            clock = tangent.slope[-1]
            regular &= clock > 0
            # At a critical point φ may be infinite, and then time simply stops.
            finished |= arrived & ~(clock * state.stride.planned > 1e-6 * time)
        defined = arrived | finished | regular
        done = finished | ~defined | ~place.valid
        return state._replace(done=done, defined=defined)

    def attempt(self, state: _State, earlier: Scalar) -> Outcome[_State, Steps]:
        """One step and its record. `earlier` is its decision, if it has been made before."""
        begun = state.stride.planned > 0
        # A wild attempt may overflow, which would make derivatives NaN. It is not made again.
        idle = (earlier == _WILD) | state.done
        size = jnp.where(idle, 0, state.stride.planned * state.stride.share)
        step = self.step(state, size)

        squared_miss = self.squared_miss(state, step)
        wild = jnp.where(earlier > 0, earlier == _WILD, ~(squared_miss < recipe.STEPS.wild**2))
        wild &= begun
        squared_miss = jnp.where(wild, recipe.STEPS.wild**2, squared_miss)
        step = select(wild, self.standing_still(state, step), step)
        stride = self.next_stride(state, step, size, squared_miss)
        rate = self.rate_of_change(step.tangent)
        stride = select(begun, stride, self.first_stride(step.tangent, rate))
        if self.settings.controller.whole_steps:
            stride = stride._replace(kept=jnp.where(earlier > 0, earlier == _KEPT, stride.kept))
        decision = jnp.where(wild, _WILD, jnp.where(stride.kept > 0, _KEPT, _REJECTED))

        point, _, dense, tangent, _ = self.partly(state, step, stride.kept)
        if self.solves_for_time:
            # Where a large φ all but stops the clock, a step's error could turn it back.
            time = jnp.where(point[-1] < state.point[-1], state.point[-1], point[-1])
            point = jnp.append(point[:-1], time)
        moved = stride.kept * size
        following = _State(
            state.done, state.defined, state.steps_taken + begun, stride, point, tangent
        )
        following = select(state.done, state, self.judged(following))
        record = Steps(
            sizes=moved,
            ends=following.point,
            gaps=select(begun, state.tangent.extra.gap, tangent.extra.gap),
            rates=jnp.where(begun, 0, rate),
            dense=jax.tree.map(lambda part: jnp.where(moved > 0, part, 0), dense),
        )
        return Outcome(following, decision.astype(size.dtype), record)


def _blended(share: Scalar, first: Array, second: Array) -> Array:
    if first.dtype == bool:
        return jnp.where(share == 1, second, first)
    change = jnp.where(jnp.isinf(second), 0, second - first)  # A gap may be infinite.
    return jnp.where(share == 1, second, first + share * change)


def integrate(
    field: Field,
    surface: Surface,
    start: Float[Array, " d"],
    settings: Settings,
    horizon: Scalar | None,
    skip: Flag | bool = False,
) -> Solution:
    """Follow the field on a surface past `horizon`, or with None to a critical point.

    It stops early where the surface does not hold, and with `skip` stays at the start.
    """
    ascent = _Ascent(field, surface, settings, horizon)
    zero = jnp.zeros((), start.dtype)
    first = jnp.append(start, zero)
    solved_for = first if ascent.solves_for_time else start
    blank = jax.tree.map(jnp.zeros_like, _blank_tangent(ascent, solved_for))
    initial = _State(
        done=jnp.asarray(skip),
        defined=jnp.asarray(True),
        steps_taken=zero,
        stride=Stride(planned=zero, share=zero, kept=zero),
        point=first,
        tangent=blank._replace(point=solved_for),
    )
    final, decisions, steps = until_done(
        ascent.attempt, initial, settings.max_steps, settings.fixed_steps
    )
    place = final.tangent.extra
    offset = final.point[:-1] - final.tangent.point[: len(start)]
    return Solution(
        interpolation=settings.solver.interpolation_cls,
        steps=steps._replace(ends=jnp.where(decisions[:, None] > 0, steps.ends, final.point)),
        start=first,
        jet=None if place.jet is None else place.jet.moved(offset),
        gap=place.gap,
        finished=final.done,
        defined=final.defined,
        uniform=field.flow.is_uniform,
    )


def rough_line(
    surface: Surface,
    to_widths: Float[Array, "d d"],
    walls: Domain | None,
    start: Float[Array, " d"],
) -> Float[Array, "steps d"]:
    """The points after each of a fixed number of long steps up a function of order one."""
    accuracy = recipe.ACCURACY.rough
    field = Field.plain(to_widths, walls, accuracy.arrival)
    settings = dataclasses.replace(
        Settings.of(None, accuracy), fixed_steps=True, records_gaps=False
    )
    endless = jnp.asarray(jnp.inf, start.dtype)
    return integrate(field, surface, start, settings, endless).steps.ends[:, :-1]


def _blank_tangent(ascent: _Ascent, point: Array) -> Tangent[_Place]:
    """With the shapes that `tangent_at` gives, which would be costly to trace for them."""
    zero = jnp.zeros_like(point[0])
    jet = Jet(zero, point[: ascent.dimension], ascent.field.to_bandwidths)
    place = _Place(
        jet=jet if ascent.watches_gap else None,
        gap=zero if ascent.watches_gap else None,
        width=zero,
        squared_wall_rate=zero,
        valid=jnp.asarray(False),
    )
    return Tangent(point, point, jnp.diag(point), place)
