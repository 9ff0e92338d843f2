"""One file for each command, with its flags, call, tables and figure.

Every file here is imported for `--help`. So that help is instant, they reach the library as
`ji.NAME`, which loads on first use, or import it inside their functions.
"""

import importlib
import pkgutil

from ..declare import commands as commands

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f".{_module.name}", __name__)
