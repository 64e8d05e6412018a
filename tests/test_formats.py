from pathlib import Path

import arviz as az
import pytest
import xarray as xr

from pymc_mlsrk.filtering import stream
from tests import pinned, stored

FORMAT_1 = Path(__file__).parent / "format1"


def test_format_1_still_opens_and_resumes():
    stored.read(FORMAT_1)


@pytest.mark.parametrize("name", pinned.CASES)
def test_what_the_first_release_stored_replays_the_same_paths(name):
    trace, model = az.from_netcdf(FORMAT_1 / "replays" / f"{name}.nc"), pinned.CASES[name][0]()
    expected = xr.load_dataset(FORMAT_1 / "replays" / f"{name}-replayed.nc")
    xr.testing.assert_allclose(pinned.replay(trace, model), expected, rtol=0, atol=1e-9)


def test_the_sizes_that_place_the_random_numbers_are_those_of_the_first_release():
    states = (1, 7, 8, 15, 16, 31, 32, 1000)
    assert [stream.chunk_size(1000, n, False) for n in states] == [256] * 2 + [128] * 2 + [
        64
    ] * 2 + [32] * 2
    assert [stream.batch_size(chunk, 3) for chunk in (8, 24, 80, 88, 256)] == [42, 14, 4, 2, 2]
