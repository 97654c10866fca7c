import sys

from spatlat.cli import main

sys.exit(main())
