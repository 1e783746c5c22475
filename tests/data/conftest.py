import ctypes
import tracemalloc
import weakref

import pytest

from jaxdedicom.data.storage import copies


@pytest.fixture
def allocated(monkeypatch):
    """Call a function; return its result and the peak of its memory, the pages that it maps included."""

    class Counted(copies._Pages):
        def __init__(self, *arguments):
            place = ctypes.c_uint(1), ctypes.c_size_t(id(self))
            ctypes.pythonapi.PyTraceMalloc_Track(*place, ctypes.c_size_t(len(self)))
            weakref.finalize(self, ctypes.pythonapi.PyTraceMalloc_Untrack, *place)

    def measure(function):
        monkeypatch.setattr(copies, "_Pages", Counted)
        tracemalloc.start()
        result = function()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result, peak

    return measure
