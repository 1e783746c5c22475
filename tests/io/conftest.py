import warnings

import pytest

from jaxdedicom.io.read import read_table


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read text or bytes as a file. A warning is an error unless `warns` is a pattern that it matches."""
    path = tmp_path_factory.mktemp("read") / "input"

    def read(content, *, warns=None, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if warns:
            with pytest.warns(UserWarning, match=warns):
                return read_table(path, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return read_table(path, **options)

    return read
