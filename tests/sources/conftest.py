from tests.sources.fixtures import pauses, told, web, web_server  # noqa: F401
