import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.path import Path

import jaxband as jb
from jaxband._plots import canvas
from tests.helpers import KEY, START, approx, quiet, sample

pytestmark = quiet


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.canvas.draw()
    pyplot.close(figure)


def test_outline_is_the_union_and_names_are_plain_text(ax):
    frame = pd.DataFrame(sample(), columns=[r"cost in $\oops{ or $", "b_c^2"])
    band = jb.confidence_band(KEY, frame, START)
    assert jb.plot_band(band, frame, labels=[r"$\bad{$"], ax=ax) is ax
    (patch,) = ax.patches
    assert (
        list(patch.get_path().codes).count(Path.MOVETO) == 1 and ax.get_xlabel() == frame.columns[0]
    )
    points = np.random.default_rng(0).uniform([-2.4, -0.8], [0, 1.2], (3000, 2))
    assert (
        np.mean(patch.get_path().contains_points(points) == band.contains_trace(points[:, None]))
        > 0.995
    )


def test_projection_on_two_of_three_columns_is_exact(ax):
    options = {"bandwidth": 0.6, "method": jb.LinearBootstrap(), "num_points": 16}
    draws = jb.error_draws(KEY, sample(2000, "three_d"), [-0.5, 0.8, 0.5], 30.0, **options)
    band = jb.calibrate(draws, shape=jb.MatrixWeighted())
    vertices = jb.plot_band(band, columns=(2, "x0"), ax=ax).patches[0].get_path().vertices
    for angle in np.linspace(0, 6, 12):
        flat = np.array([np.cos(angle), np.sin(angle)])
        direction = np.array([flat[1], 0, flat[0]])
        support = np.max(
            band.center @ direction + np.linalg.norm(direction @ np.asarray(band.axes), axis=1)
        )
        assert np.max(vertices @ flat) == approx(support, abs=0.01 * band.radius.max())
    lines = jb.plot_draws(draws, count=7, ax=ax).collections[-1].get_segments()
    np.testing.assert_allclose(lines[6], (draws.center + draws.errors[6])[:, :2], atol=1e-6)
    with pytest.raises(ValueError, match="'x0', 'x1', 'x2'"):
        jb.plot_band(band, columns=(0, "depth"), ax=ax)


def test_several_bands_and_their_widths(ax):
    bands = [jb.confidence_band(KEY, sample(), start) for start in (START, [0.03, 0.9], [50, 50])]
    patches = jb.plot_band(bands, ax=ax).patches
    assert [patch.get_linestyle() for patch in patches] == ["-", "--"]
    with pytest.raises(ValueError, match="result of error_draws, not Band"):
        jb.plot_draws(bands[0], ax=ax)
    assert "FAR_FROM_DATA" in ax.get_legend().get_texts()[-1].get_text()
    np.testing.assert_array_equal(
        jb.plot_width(bands[0], ax=ax).lines[-1].get_ydata(), bands[0].radius
    )


@pytest.mark.usefixtures("optimized")
def test_unsure_rows_are_paler(ax):
    clusters = jb.modal_clusters(sample(1000), bandwidth=0.4)
    confidence = clusters.bootstrap(KEY, num_draws=40)
    shades = jb.plot_clusters(clusters, confidence, ax=ax).collections[1].get_facecolors()
    stability = np.asarray(confidence.stability)[np.asarray(clusters.labels) == 0]
    assert np.corrcoef(shades[:, :3].sum(axis=1), stability)[0, 1] < -0.9


@pytest.mark.usefixtures("optimized")
def test_boundary_doubtful_rows_and_tree(ax):
    data = sample(2000)
    real = jb.modal_clusters(data, bandwidth=0.4).significant(KEY)
    confidence = real.bootstrap(KEY, num_draws=40)
    *_, rings, _, boundary = jb.plot_clusters(real, confidence, ax=ax).collections
    np.testing.assert_allclose(
        rings.get_offsets(), data[~np.asarray(confidence.certain)], atol=1e-5
    )
    points = boundary.get_paths()[0].vertices
    points = points[np.abs(points[:, 1]) < 1]
    sides = [np.asarray(real.predict(points + np.array([step, 0]))) for step in (-0.1, 0.1)]
    assert len(points) > 10 and np.all(sides[0] + sides[1] == 1)

    ax.clear()
    assert sorted(text.get_text() for text in jb.plot_tree(real, ax=ax).texts) == [
        "highest",
        "p < 0.001",
    ]
    lower = int(np.argmax(real.parents))
    heights = real.density.pdf(np.stack([real.saddles[lower], real.modes[lower]]))
    np.testing.assert_allclose(ax.lines[2 * lower].get_ydata()[1:], heights, rtol=1e-5)
    with pytest.raises(ValueError, match="significant"):
        jb.plot_tree(jb.modal_clusters(data, bandwidth=0.4))


def test_view_frames_the_bulk(ax):
    data = np.vstack([np.tile([-9999, 0.5], (5, 1)), sample()])
    jb.plot_band(jb.confidence_band(KEY, data, START), data, ax=ax)
    assert -8 < ax.get_xlim()[0] < -3 and len(ax.collections[0].get_offsets()) > 1990


def test_view_ends_at_a_wall_and_follows_a_line_across_the_seam(ax):
    data = np.random.default_rng(0).normal(size=(500, 2)) * [30, 20]
    data = np.column_stack([data[:, 0] % 360, abs(data[:, 1])])
    given = {"periodic": [(0, 360), None], "bounds": [None, (0, None)], "bandwidth": 12.0}
    band = jb.confidence_band(KEY, data, [320, 25], num_draws=30, num_points=8, **given)
    angles = jb.plot_band(band, data, ax=ax).collections[0].get_offsets()[:, 0]
    assert 240 < angles.min() < 320 and 400 < angles.max() < 480 and -3 < ax.get_ylim()[0] < 0
    tube = ax.patches[0].get_path().vertices
    lowest = np.min(band.center[:, 1] - np.linalg.norm(band.axes[:, 1], axis=-1))
    assert lowest < -0.01 and tube[:, 1].min() == pytest.approx(0, abs=1e-4)
    assert band.to_table()["x1_lower"].min() == pytest.approx(0, abs=1e-4)


@pytest.mark.usefixtures("optimized")
def test_landscape_and_its_profile(ax):
    land = jb.landscape(KEY, sample(2000))
    path, saddles = jb.plot_landscape(land, ax=ax).lines[-2:]
    np.testing.assert_allclose(saddles.get_xydata(), [[0, 0]], atol=0.3)
    np.testing.assert_allclose(np.sort(path.get_xdata()[[0, -1]]), [-1.5, 1.5], atol=0.2)
    assert len(ax.patches) == 1

    ax.clear()
    energies = jb.plot_profile(land, 0, 1, ax=ax).lines[0].get_ydata()
    assert energies[0] == 0 and energies.max() == approx(land.barriers.value[0, 1], abs=0.01)
    # The true barrier is 1.5²/1.6 − log 2.
    outline = ax.collections[0].get_paths()[0].vertices
    middle = outline[np.abs(outline[:, 0] - 1.5) < 0.1, 1]
    assert 0 < middle.min() < 0.71 < middle.max()


@pytest.mark.usefixtures("optimized")
def test_shares_have_a_dot_for_each_subject(ax):
    subjects = np.arange(2000) % 6
    found = jb.compare_shares(KEY, sample(2000), subjects < 2, groups=subjects)
    dots = jb.plot_shares(found, ax=ax).collections[-1].get_offsets()
    expected = np.asarray(found.subject_shares[1, :2]).ravel()
    np.testing.assert_allclose(dots[:, 1].compressed(), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="compare_shares"):
        jb.plot_shares(found.clusters)


def test_a_label_in_a_corner_does_not_cover_the_point_beside_it(ax):
    ax.set(xlim=(0, 1), ylim=(0, 1))
    saddle = np.array([[0.16, 0.92]])
    canvas.label(ax, "0: 50.9%", np.array([0.08, 0.96]), "black", saddle)
    assert not ax.texts[0].get_window_extent().contains(*ax.transData.transform(saddle[0]))
