"""Libraries that are imported only when they are used."""

import importlib
import sys
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0].replace("sklearn", "scikit-learn")
        raise ImportError(
            f"This needs {package}, which comes with the extra {extra!r}. Install it, here and on the workers: "
            f"pip install {package}"
        ) from error


def is_instance(value: object, module: str, *classes: str) -> bool:
    """isinstance, without importing a library that the user has not."""
    library = sys.modules.get(module)
    return isinstance(value, tuple(getattr(library, name) for name in classes if hasattr(library, name)))
