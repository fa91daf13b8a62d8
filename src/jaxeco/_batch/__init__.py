"""Studies, chunks and executors."""

import lazy_loader

# `jaxeco.batch` is looked up as an attribute of this package.
__getattr__, __dir__, _ = lazy_loader.attach(__name__, submodules=["batch"])
