import tracemalloc

import pytest

from jaxdedicom.data.storage import copies


@pytest.fixture
def allocated(monkeypatch):
    """Call a function; return its result and the peak of NumPy's memory plus all the pages that it mapped."""
    mapped = []

    class Counted(copies._Pages):
        def __init__(self, *arguments):
            mapped.append(len(self))

    def measure(function):
        monkeypatch.setattr(copies, "_Pages", Counted)
        tracemalloc.start()
        result = function()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result, peak + sum(mapped)

    return measure
