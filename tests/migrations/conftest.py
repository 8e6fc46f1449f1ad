"""The `unpickle` fixture, which loads a stored pickle in each of two ways."""

import io
import pickle

import pytest

from gym_bincover.migrations.class_paths import CLASS_PATHS
from gym_bincover.migrations.import_hook import resolve_class_path


class TableUnpickler(pickle.Unpickler):
    """Resolves the package's classes by the table alone, as if every module had moved."""

    def find_class(self, module, name):
        if not module.startswith("gym_bincover."):
            return super().find_class(module, name)
        return resolve_class_path(CLASS_PATHS[module.removeprefix("gym_bincover.")][name])


@pytest.fixture(params=["import hook", "table"])
def unpickle(request):
    unpickler = TableUnpickler if request.param == "table" else pickle.Unpickler
    return lambda content: unpickler(io.BytesIO(content)).load()
