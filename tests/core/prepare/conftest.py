from tests.core.models.conftest import _plain_environment, cache, server  # noqa: F401
