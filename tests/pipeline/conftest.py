from tests.pipeline.fixtures import cube, expected, finished, out  # noqa: F401
