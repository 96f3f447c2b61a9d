import os

import pytest


@pytest.fixture(scope="session", autouse=True)
def no_user_cache():
    """Commands under test leave the user's cache folder, and JAX's settings, alone."""
    with pytest.MonkeyPatch.context() as patch:
        name = "JAX_COMPILATION_CACHE_DIR"
        patch.setenv(name, os.environ.get(name, ""))
        yield
