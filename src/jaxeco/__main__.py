"""`python -m jaxeco` is the `jaxeco` command."""

import sys

from jaxeco._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
