import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy import units as u
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jaxband.sklearn import ModalClustering
from tests.helpers import quiet, sample

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimized")]


@quiet
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_passes_scikit_learns_checks():
    too_wide = {"check_sample_weight_equivalence_on_dense_data": "15 rows are too few for it"}
    results = check_estimator(ModalClustering(num_draws=50), expected_failed_checks=too_wide)
    assert sum(result["status"] == "passed" for result in results) > 30


@quiet
def test_pipeline_finds_two_moons_and_ignores_useless_columns():
    moons, truth = make_moons(1000, noise=0.08, random_state=0)
    frame = pd.DataFrame({"x": moons[:, 0], "one": 1.0, "y": moons[:, 1], "sum": moons.sum(axis=1)})
    pipeline = make_pipeline(StandardScaler(), ModalClustering()).set_output(transform="pandas")
    labels = pipeline.fit_predict(frame)
    assert adjusted_rand_score(truth, labels) > 0.98
    assert pipeline[-1].clusters_.columns == ("x", "y")
    np.testing.assert_array_equal(pipeline.predict(frame), labels)
    shares = pipeline.predict_proba(frame)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    assert shares[np.arange(1000), labels].mean() > 0.98
    assert len(ModalClustering(level=None).fit(moons).cluster_centers_) > 2


@pytest.fixture
def passed_on(monkeypatch):
    """Makes `fit` give the data and the options that it hands to `modal_clusters`."""

    def spy(data, **options):
        raise InterruptedError(data, options)

    def fit(*arguments, **options):
        with pytest.raises(InterruptedError) as caught:
            ModalClustering().fit(*arguments, **options)
        return caught.value.args

    monkeypatch.setattr("jaxband.sklearn.modal_clusters", spy)
    return fit


def test_weights_and_groups_go_by_label(passed_on):
    frame = pd.DataFrame(sample(100), columns=["a", "b"], index=np.arange(100)[::-1])
    series = pd.Series(np.arange(100.0))
    _, options = passed_on(frame, weights=series, groups=series)
    np.testing.assert_array_equal(options["weights"], frame.index)
    np.testing.assert_array_equal(options["groups"], frame.index)
    with pytest.raises(ValueError, match="other row labels"):
        ModalClustering().fit(frame, weights=series.set_axis(series.index + 1))


def test_an_index_and_the_last_of_some_rounded_shares_are_left_out(passed_on):
    shares = np.round(100 * np.random.default_rng(0).dirichlet([4, 4, 4], 500))
    frame = pd.DataFrame(shares, columns=["a", "b", "c"]).query("a > 20")
    assert list(passed_on(frame)[0]) == ["a", "b"]
    assert list(passed_on(frame.astype(str))[0]) == ["a", "b"]
    assert list(passed_on(pa.Table.from_pandas(frame[["a", "c"]]))[0]) == ["a", "c"]


@quiet
def test_predict_converts_to_the_unit_that_was_fitted():
    rows = np.random.default_rng(0).normal(size=(300, 2))
    rows[:100, 0] += 12
    model = ModalClustering(bandwidth=1.0, level=None).fit(rows * u.km)
    assert model.predict([[0.0, 0.0], [12000.0, 0.0]] * u.m).tolist() == [0, 1]


@quiet
def test_sample_weight_is_the_number_of_times_that_a_row_occurred():
    rows = sample(300) + np.where(sample(300)[:, :1] > 0, [3, 0], 0)
    times = np.random.default_rng(0).integers(0, 4, 300)
    weighted = ModalClustering().fit(rows, sample_weight=times)
    repeated = ModalClustering().fit(rows.repeat(times, axis=0))
    assert len(weighted.cluster_centers_) == 2
    np.testing.assert_allclose(weighted.cluster_centers_, repeated.cluster_centers_, atol=5e-3)
    np.testing.assert_array_equal(weighted.labels_.repeat(times), repeated.labels_)
    np.testing.assert_array_equal(weighted.clusters_.sizes, repeated.clusters_.sizes)


def test_rows_with_no_density_get_no_label_and_a_warning():
    with pytest.warns(UserWarning):
        model = ModalClustering().fit(np.repeat([[1, 3], [2, 1], [3, 3], [4, 1]], 4, axis=0))
    assert not model.clusters_.ok and (model.labels_ == -1).all()
    with pytest.raises(ValueError, match="no clusters to assess"):
        model.predict_proba([[1, 3]])
