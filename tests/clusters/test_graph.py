import numpy as np
from scipy.spatial.distance import cdist

import jaxband as jb
from jaxband._clusters import graph
from tests.helpers import sample


def test_the_nearest_among_many_copies_are_those_of_a_full_search():
    relief = jb.modal_clusters(sample(300), bandwidth=1.0).ascent.relief
    rng = np.random.default_rng(0)
    among, points = np.round(rng.normal(size=(30_000, 2)) * 3), 6 * rng.normal(size=(50, 2))
    distances, numbers = graph.nearest(relief, points, among, 12)
    everything = cdist(points @ relief.ruler.T, among @ relief.ruler.T)
    np.testing.assert_allclose(distances, np.sort(everything)[:, :12])
    np.testing.assert_allclose(distances, np.take_along_axis(everything, numbers, 1))
