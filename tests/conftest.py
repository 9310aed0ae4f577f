from lgf_fem.runtime import threads

threads.limit_at_start()

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def shared_path(tmp_path):
    """A folder that is the same on every rank."""
    from tests.support import WORLD

    return WORLD.on_root(lambda: tmp_path)
