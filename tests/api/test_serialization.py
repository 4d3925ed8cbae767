"""Exported functions that return results can be written to a file, and read by a later release."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import export

import jaxband as jb
from jaxband._api import serialization
from tests.helpers import KEY, ROOT, START, mixture, quiet, sample

pytestmark = [quiet, pytest.mark.core]


def test_results_survive_serialisation():
    frame = pd.DataFrame(sample(300), columns=["a", "b"])

    def results(start):
        options = {"bandwidth": 0.5, "method": jb.LinearBootstrap(), "num_points": 8}
        draws = jb.error_draws(KEY, frame, start, 5.0, periodic={"b": (-9, 9)}, **options)
        return jb.calibrate(draws, 0.8), draws, jb.gradient_line(mixture(), start)

    exported = export.export(jax.jit(results))(jnp.array(START))
    restored = export.deserialize(exported.serialize())
    band, draws, line = restored.call(jnp.array(START))
    assert restored.out_tree == exported.out_tree and band.columns == ("a", "b")
    assert band.contains(
        np.asarray(draws.center) + np.asarray(draws.errors)
    ).mean() == pytest.approx(0.8, abs=0.02)
    np.testing.assert_allclose(line(3.0), jb.gradient_line(mixture(), START)(3.0), atol=1e-5)


def test_the_stored_names_are_those_of_the_current_format():
    names = {
        kind.__name__: [f.name for f in dataclasses.fields(kind)] for kind in serialization.MODULES
    }
    names |= {kind.__name__: list(kind._fields) for kind in serialization.TUPLES}
    recorded = ROOT / "tests" / "release" / f"export_format_{serialization.FORMAT}.json"
    assert names == json.loads(recorded.read_text())
