"""`python -m dynsem`."""

import sys

from dynsem.cli import main

sys.exit(main())
