"""Run the command line as python -m hglm."""

import sys

from hglm.cli import main

sys.exit(main())
