import sys

from evmpi.cli.main import main

sys.exit(main())
