"""What worked with each release still works, and gives the same answers."""

import jax
import numpy as np
import pytest

from tests.helpers import quiet
from tests.release import programs_4b33861, programs_9163855, programs_d867500, record

RELEASES = {"d867500": programs_d867500, "4b33861": programs_4b33861, "9163855": programs_9163855}
# The default of `bandwidth` is among those that docs/api.md says may improve.
BETTER_BANDWIDTH = ("modal_clusters", "ModalClustering")
QUICK = (
    programs_4b33861.own_sample,
    programs_4b33861.stored_export,
    programs_9163855.stored_export,
)
LONG_RUNNING = (
    programs_d867500.bootstraps,
    programs_d867500.clusters,
    programs_4b33861.walls,
    programs_4b33861.significant_clusters,
    programs_9163855.resampled_spread,
    programs_9163855.landscape_and_comparison,
)
CASES = [
    pytest.param(
        release,
        program,
        id=f"{release}-{program.__name__}",
        marks=pytest.mark.core if program in QUICK else pytest.mark.slow,
    )
    for release, programs in RELEASES.items()
    for program in programs.PROGRAMS
]


@pytest.mark.core
@pytest.mark.parametrize("release", RELEASES)
def test_names_and_signatures_are_kept(release):
    current = record.interface(record.public())
    promised = record.read(release)["interface"]
    assert promised.keys() - current.keys() == set()
    for name, released in promised.items():
        if released is None:
            continue
        if name in BETTER_BANDWIDTH:
            released = [[*p[:2], "'auto'"] if p[0] == "bandwidth" else p for p in released]
        assert [p for p in current[name] if p in released] == released, name
        for position, parameter in enumerate(current[name]):
            if parameter not in released:
                _, kind, default = parameter
                assert default and (kind == "KEYWORD_ONLY" or position >= len(released)), name


@quiet
@pytest.mark.parametrize(("release", "program"), CASES)
def test_results_are_kept(release, program, request):
    if program in LONG_RUNNING:
        request.getfixturevalue("optimized")
    with jax.numpy_rank_promotion("allow"):
        values = program()
    answers = record.read(release)[program.__name__]
    assert values.keys() == answers.keys()
    for name, released in answers.items():
        value, released = np.asarray(values[name]), np.asarray(released)
        if name.startswith("random"):
            # A value and its relative standard error. The two runs' draws may be independent.
            assert abs(value[0] / released[0] - 1) < 3 * np.hypot(value[1], released[1]), name
        elif name.endswith(" table"):
            # Its columns keep their names and their order. New ones come after them.
            np.testing.assert_array_equal(value[: len(released)], released, err_msg=name)
        elif released.dtype.kind == "f":
            # A derivative is promised to 2%, and other numbers to the solver's tolerance.
            tolerance = (0.02 if name.startswith("slope") else 0.005) * np.abs(released).max()
            np.testing.assert_allclose(value, released, rtol=0, atol=tolerance, err_msg=name)
        else:
            np.testing.assert_array_equal(value, released, err_msg=name)


@pytest.mark.core
def test_an_export_from_jax_0_7_opens_only_before_jax_0_11():
    def lines():
        stored = (record.FOLDER / "9163855_jax_0.7.export").read_bytes()
        return jax.export.deserialize(bytearray(stored)).call()[0]

    if jax.__version_info__ < (0, 11):
        assert lines().ok.all()
    else:
        with pytest.raises(Exception, match="compatibility"):
            lines()
