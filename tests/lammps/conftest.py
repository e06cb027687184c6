import pytest


@pytest.fixture(scope="package", autouse=True)
def own_cache(tmp_path_factory):
    """Keep the plugin out of the user's cache, and share one build among the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield
